import inspect
import os
import re
import shutil
import tomllib
import zipfile
from importlib import import_module

import pytest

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


@pytest.mark.parametrize(
    "name", ["symbols", "settings", "plugins", "measuring", "playing", "learning", "storage"]
)
def test_the_manual_lists_just_the_names_of_the_surface(name):
    module, page = import_module(f"macmem_env.{name}"), (ROOT / "docs" / "api.md").read_text()
    table = page.partition(f"| In `macmem_env.{name}` |")[2].partition("\n\n")[0]
    own = [key for key in vars(module) if key[0].isupper()]
    names = getattr(module, "__all__", set(own) - {"Any", "Literal", "NDArray"})
    assert set(re.findall(r"`(\w+)`", table)) - {"load_policy", "evaluate"} == set(names)


def test_the_picture_shows_the_layers_that_lint_enforces():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    layers = " ".join(layer for one in contracts["contracts"] for layer in one.get("layers", ()))
    drawn = re.findall(r'class="name"[^>]*>(\w+)', (ROOT / "docs" / "layers.svg").read_text())
    assert sorted(drawn) == sorted(re.findall(r"\w+", layers))


@pytest.mark.parametrize("first", ["macmem_baselines.judging.tasks", "macmem_agents"])
def test_the_plugins_load_whichever_module_comes_first(first):
    code = f"import {first}, macmem_env; print(macmem_env.load_policy('ppo-turns').name)"
    assert python("-W", "error", "-c", code).strip() == "ppo-turns"


def test_light_imports_stay_light():
    code = """
import sys, macmem_bench.cli
print("numpy" in sys.modules)
import gymnasium, macmem_env
gymnasium.make("MacMem/Node-v0").reset()
print("torch" in sys.modules, "matplotlib" in sys.modules)
"""
    assert python("-c", code).split() == ["False"] * 3


def test_the_wheel_works_without_torch_beside_folders_of_the_same_names(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    site, project = tmp_path / "site", tmp_path / "project"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert sorted(path.parent.name for path in site.glob("*/py.typed")) == sorted(LAYERS)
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


def test_kernels_are_cached_without_a_writable_install_or_home(tmp_path):
    site, scratch = tmp_path / "site", tmp_path / "scratch"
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
