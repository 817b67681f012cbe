import ast
import inspect
import os
import re
import shutil
import sys
import tomllib
import zipfile
from importlib import import_module, metadata

import pytest

import macmem
from support import ROOT, python

LAYERS = ["macmem_env", "macmem_baselines", "macmem_agents", "macmem_bench"]


@pytest.mark.parametrize("package", LAYERS)
def test_every_public_name_has_a_docstring_with_its_arguments(package):
    module = import_module(package)
    for name in module.__all__:
        value = getattr(module, name)
        if callable(value) and not (isinstance(value, type) and issubclass(value, Exception)):
            missing = [
                p for p in inspect.signature(value).parameters if f"{p}:" not in value.__doc__
            ]
            assert not missing or missing == ["values"], (name, missing)


def test_the_manual_shows_the_layers_that_lint_enforces():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"]
    packages, core = (contract["layers"] for contract in settings["contracts"][:2])
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    shown = [re.findall(r"\w+", cell) for cell in re.findall(r"^\| (`.*?) \|", page, re.M)]
    assert shown == [layer.split(" | ") for layer in [*packages[:-1], *core]]


@pytest.mark.parametrize("first", ["macmem_baselines.judging.tasks", "macmem_agents"])
def test_the_plugins_load_whichever_module_comes_first(first):
    code = f"import {first}, macmem_env; print(macmem_env.load_policy('ppo-turns').name)"
    assert python("-W", "error", "-c", code).strip() == "ppo-turns"


def test_macmem_has_the_public_names_of_all_four_packages():
    names = {name: layer for layer in map(import_module, LAYERS) for name in layer.__all__}
    assert sorted(macmem.__all__) == sorted(names) and set(names) < set(dir(macmem))
    assert all(getattr(macmem, name) is getattr(home, name) for name, home in names.items())
    assert not hasattr(macmem, "Channel") and macmem.__version__ == metadata.version("macmem")
    imports = ast.walk(ast.parse(inspect.getsource(macmem)))
    typed = [node for node in imports if isinstance(node, ast.ImportFrom) and node.module in LAYERS]
    seen_by_editors = {alias.name: node.module for node in typed for alias in node.names}
    assert seen_by_editors == {name: home.__name__ for name, home in names.items()}


def test_a_plugin_may_use_macmem_while_that_is_loading(tmp_path):
    (record := tmp_path / "mine-1.dist-info").mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1")
    (record / "entry_points.txt").write_text("[macmem.plugins]\nmine = mine")
    (tmp_path / "mine.py").write_text(
        "import macmem\nmacmem.register_variant('Mine-v0', n_users=3)"
    )
    for first in ("macmem", "macmem_env"):
        code = f"import gymnasium as g; print(g.make('{first}:MacMem/Mine-v0').action_space.n)"
        assert python("-W", "error", "-c", code, cwd=tmp_path).strip() == "3"


def test_light_imports_stay_light():
    code = """
import sys, macmem_bench.cli
print("numpy" in sys.modules)
import gymnasium, macmem
macmem.compare, macmem.learn, macmem.train, macmem.make_vec_env, macmem.design, dir(macmem)
gymnasium.make("MacMem/Node-v0").reset()
print("torch" in sys.modules, "matplotlib" in sys.modules)
"""
    assert python("-c", code).split() == ["False"] * 3


def test_without_the_train_extra_only_its_own_names_are_refused():
    code = """
import pydoc, sys
sys.modules.update(torch=None, stable_baselines3=None)
import macmem
from macmem import *
from macmem_agents import *
print("evaluate(" in pydoc.plain(pydoc.render_doc(macmem)), learn.__name__)
try:
    macmem.EvaluationCallback
except MacMemError as error:
    print(error)
"""
    assert python("-c", code).startswith("True learn\nEvaluationCallback needs torch")
    mocked = "import sys; sys.modules['stable_baselines3'] = object(); from macmem import learn"
    assert python("-c", f"{mocked}; print(learn.__name__)").strip() == "learn"


def test_the_wheel_works_without_torch_beside_folders_of_the_same_names(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    site = tmp_path / "site"
    project = tmp_path / "project"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert sorted(path.parent.name for path in site.glob("*/py.typed")) == sorted(
        ["macmem", *LAYERS]
    )
    (site / "torch.py").write_text("raise ImportError")
    for kernel in (ROOT / "macmem_env").rglob("*.nbc"):  # each is named by its code, and so fits
        (place := site / kernel.parent.relative_to(ROOT)).mkdir(exist_ok=True)
        shutil.copy(kernel, place)
    for name in ("agents", "baselines"):
        (project / name).mkdir(parents=True)
        (project / name / "__init__.py").write_text("raise SystemExit(9)")
    flags = ("bench", "ppo-turns", "--no-baselines", "--out", "report")
    table = python("-m", "macmem_bench", *flags, cwd=project, PYTHONPATH=site)
    assert "beats the paper" in table and (project / "report" / "index.html").exists()
    flags = ("watch", "lstm", "--users", 3, "--skip", 300)
    assert "#" * 10 + "." in python("-m", "macmem_bench", *flags, cwd=project, PYTHONPATH=site)
    where = python("-c", "import macmem_env as m; print(m.__file__)", cwd=project, PYTHONPATH=site)
    assert where.startswith(str(site)), "the unpacked wheel is what ran"


@pytest.mark.skipif(sys.platform == "win32", reason="its cache folder does not follow HOME")
def test_kernels_are_cached_without_a_writable_install_or_home(tmp_path):
    site = tmp_path / "site"
    scratch = tmp_path / "scratch"
    shutil.copytree(
        ROOT / "macmem_env", site / "macmem_env", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in site.rglob("__init__.py"):  # a file in its place stops root too
        folder.with_name("__pycache__").touch()
    scratch.mkdir()
    code = "import macmem_env as m; print(len(m.tabulate(lambda rows: 1, {'memory': 1}).states))"
    places = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull, "TMPDIR": scratch}
    assert python("-c", code, cwd=site, NUMBA_CACHE_DIR="", **places).strip() == "8"
    assert list(scratch.rglob("*.nbc"))
