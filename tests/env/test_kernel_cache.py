"""Compiled kernels are kept between runs, and a stale or damaged file is never run."""

import re

import pytest

import kernel_tour
from support import ROOT, python

HELPER = """
from macmem_env.runtime.jit import count_bits, inline

STEP = {step}
inner = inline(lambda x: x + STEP + count_bits(0))
"""
KERNEL = """
from helper import inner
from macmem_env.runtime.jit import kernel

@kernel
def outer(x):
    return inner(x)
"""
FULL_DISK = """
from pathlib import Path
def refuse(*_): raise OSError(28, "No space left on device")
Path.write_bytes = refuse
"""


@pytest.fixture
def run(tmp_path):
    """Compute `x + step` in a new process, and say where its kernel came from."""
    (tmp_path / "outer.py").write_text(KERNEL)

    def run(*, step, x=1, setup=""):
        (tmp_path / "helper.py").write_text(HELPER.format(step=step))
        code = f"{setup}\nfrom outer import outer\nprint(outer({x}), len(outer.stats.cache_hits))"
        result, cache_hits = python("-B", "-c", code, cwd=tmp_path, NUMBA_CACHE_DIR="").split()
        return float(result), "cached" if int(cache_hits) else "compiled"

    return run


def test_stale_code_is_never_run(run):
    assert run(step=1) == (2, "compiled")
    assert run(step=1) == (2, "cached")
    assert run(step=5, setup=FULL_DISK) == (6, "compiled")
    assert run(step=5) == (6, "compiled")
    assert run(step=5, x=1.5) == (6.5, "compiled")


def test_a_kernel_that_moves_within_its_file_stays_cached(run, tmp_path):
    assert run(step=1) == (2, "compiled")
    (tmp_path / "outer.py").write_text(f"# a remark\n\n{KERNEL}")
    assert run(step=1) == (2, "cached")


def truncated(content):
    return content[:100]


def with_a_zeroed_block(content):
    """The block lies within the machine code, so the file still unpickles."""
    start = 1024
    size = 512
    assert any(content[start : start + size])
    return content[:start] + bytes(size) + content[start + size :]


@pytest.mark.parametrize("damage", [truncated, with_a_zeroed_block])
def test_a_damaged_file_is_compiled_again_and_replaced(run, tmp_path, damage):
    run(step=1)
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))

    assert run(step=1) == (2, "compiled")
    assert run(step=1) == (2, "cached")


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


def test_few_files_import_numbas_internals():
    private_import = re.compile(r"^\s*(from|import) numba\.core(?! import event\b)", re.MULTILINE)
    sources = (ROOT / "macmem_env").rglob("*.py")
    importers = [path.name for path in sources if private_import.search(path.read_text("utf-8"))]
    assert sorted(importers) == ["compiler.py", "numba_internals.py", "references.py"]
