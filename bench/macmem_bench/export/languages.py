"""The languages of `macmem export`."""

from collections.abc import Callable

from macmem_bench.display.rules import outline_of, require_protocol
from macmem_bench.export.c_header import c_header
from macmem_bench.export.prism import prism_model
from macmem_env.errors import unknown
from macmem_env.policies.automata.diagram import as_dot
from macmem_env.policies.base import Policy
from macmem_env.scenarios.model import Scenario

Writer = Callable[[Policy, Scenario], str]
SIGNATURES = b", exported by macmem.", b"digraph protocol {"  # each export has one


def _diagram(policy: Policy, scenario: Scenario) -> str:
    return as_dot(outline_of(require_protocol(policy), scenario))


_WRITERS: dict[str, Writer] = {"c": c_header, "prism": prism_model, "dot": _diagram}


def writer_of(language: str) -> Writer:
    if (word := language.strip().lower()) not in _WRITERS:
        raise unknown("language", language, _WRITERS)
    return _WRITERS[word]
