"""Code is known by what it is made of, be it a user's or a kernel's."""

import textwrap
import types

import pytest

import kernel_tour
from macmem_env.files.fingerprint import fingerprint
from support import ROOT, python

CODE = """
import functools
import numpy as np
from dataclasses import dataclass
from macmem_env import Policy

RATE, TABLE, KINDS = 0.11, np.array([0.12, 1]), {"ack", "paper", "full"}

def helper(x, scale=0.13):
    return x * scale + 0.14 + helpers.extra() if x < 5 else helper(x - 1)

def closing(chance):
    return lambda rows: chance

class Base(Policy):
    floor = 0.15

    @property
    def ceiling(self):
        return 0.16

@dataclass
class Mine(Base):
    loss: float

    def act(self, inputs, state):
        return [TABLE[row[0]] * RATE + helper(len(KINDS)) for row in inputs]

rule = Mine(0.17)
rule.parts = [closing(0.18), functools.partial(helper, 0.19), np.random.default_rng(20), rule]
"""


def made(code, extra="0.21"):
    helpers = types.ModuleType("helpers")
    module = types.ModuleType(__name__)
    exec(f"def extra(): return {extra}", vars(helpers))
    module.helpers = helpers
    exec(textwrap.dedent(code), vars(module))
    return module.rule


@pytest.mark.parametrize("number", [f"0.{n}" for n in range(11, 20)] + ["20"])
def test_any_change_of_code_settings_or_weights_changes_it(number):
    assert fingerprint(made(CODE.replace(number, "3"))) not in (None, fingerprint(made(CODE)))


def test_code_in_another_module_counts_and_comments_do_not():
    same = fingerprint(made(CODE))
    assert same == fingerprint(made(f"# a remark\n\n{CODE}")) != fingerprint(made(CODE, "3"))


@pytest.mark.parametrize(
    "code",
    [
        "def inner(module): return module.extra()\ndef rule(rows): return inner(helpers)",
        """
        class Agent:
            def __init__(self): self.settings = helpers
            def act(self, rows): return self.settings.extra()
        rule = Agent
        """,
        "class Agent:\n    def act(self, rows): return helpers.extra()\nrule = Agent().act",
    ],
)
def test_a_module_that_is_handed_on_counts_and_so_does_a_bound_method(code):
    assert fingerprint(made(code, "3")) not in (None, fingerprint(made(code)))


def test_it_is_the_same_in_another_process(tmp_path):
    (tmp_path / "mine.py").write_text(CODE)
    code = "import mine; from macmem_env.files.fingerprint import fingerprint; print(fingerprint(mine.rule))"
    found = {python("-c", code, PYTHONPATH=tmp_path, PYTHONHASHSEED=seed) for seed in (1, 2)}
    assert len(found) == 1 and found != {"None\n"}


@pytest.mark.parametrize(
    "code",
    [
        "def rule(rows): return float(open('p').read())",
        "import numpy as np\ndef rule(rows): return np.loadtxt('p')",
        "from numpy import load as get\ndef rule(rows): return get('p')",
        "import os\ndef rule(rows): return float(os.environ['P'])",
        "from os import getenv\ndef rule(rows): return float(getenv('P'))",
        "from pathlib import Path\nP = Path('p')\ndef rule(rows): return P.stat().st_size",
        "def rule(rows):\n    import weights\n    return weights.P",
        "import numpy as np\ndef rule(rows): return np.lib.format.open_memmap('p')",
        "import threading\nrule = threading.Lock()",
    ],
)
def test_code_that_can_look_elsewhere_has_none(code):
    assert fingerprint(made(code)) is None


HELPER = """
from macmem_env.runtime.jit import count_bits, inline

STEP = {}
inner = inline(lambda x: x + STEP + count_bits(0))
"""
KERNEL = """
from helper import inner
from macmem_env.runtime.jit import kernel

@kernel
def outer(x):
    return inner(x)
"""
RUN = """
import sys
from pathlib import Path
if "full" in sys.argv:
    def full(*_): raise OSError(28, "No space left on device")
    Path.write_bytes = full
from outer import outer
print(outer(1.5 if "real" in sys.argv else 1), len(outer.stats.cache_hits))
"""


def test_the_compile_cache_never_runs_stale_code(tmp_path):
    def run(step, *words):
        (tmp_path / "helper.py").write_text(HELPER.format(step))
        return python("-B", "-c", RUN, *words, cwd=tmp_path).split()

    (tmp_path / "outer.py").write_text(KERNEL)
    assert [run(1), run(1)] == [["2", "0"], ["2", "1"]]
    assert [run(5, "full"), run(5)] == [["6", "0"], ["6", "0"]]  # a constant of a helper
    assert run(5, "real") == ["6.5", "0"]
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert run(5) == ["6", "0"]


def test_what_one_process_compiled_the_next_finds_in_the_cache():
    kernel_tour.tour()
    code = """
import kernel_tour
from numba.core.event import install_recorder
with install_recorder("numba:compile") as compiled:
    kernel_tour.tour()
print({event.data["dispatcher"].__name__ for _, event in compiled.buffer})
"""
    assert python("-c", code, cwd=ROOT / "tests").strip() == "set()"
