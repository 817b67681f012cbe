"""Each public function shows an example in its docstring, and every such example holds."""

import doctest
import inspect

import pytest

import macmem

CALLABLES = [name for name in macmem.__all__ if callable(getattr(macmem, name))]


@pytest.mark.usefixtures("private_registry", "jobs_in_this_process")
@pytest.mark.parametrize("name", CALLABLES)
def test_the_example_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value = getattr(macmem, name)
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(value, name, globs={}):
        runner.run(example)
    assert runner.failures == 0
    if inspect.isfunction(value):
        assert runner.tries > 0, "its docstring has no example"
