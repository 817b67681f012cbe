"""The languages of `macmem export`."""

from collections.abc import Callable

from macmem_bench.display.rules import outline_of, require_protocol
from macmem_bench.export.c_header import c_header
from macmem_bench.export.prism import prism_model
from macmem_env.errors import unknown
from macmem_env.policies.automata.diagram import as_dot
from macmem_env.policies.base import Policy
from macmem_env.scenarios.model import Scenario

Exporter = Callable[[Policy, Scenario], str]

# Every export holds one of these. `--overwrite` replaces no file that lacks them.
SIGNATURES = (b", exported by macmem.", b"digraph protocol {")


def _dot_diagram(policy: Policy, scenario: Scenario) -> str:
    return as_dot(outline_of(require_protocol(policy), scenario))


_EXPORTERS: dict[str, Exporter] = {"c": c_header, "prism": prism_model, "dot": _dot_diagram}


def exporter_for(language: str) -> Exporter:
    name = language.strip().lower()
    if name not in _EXPORTERS:
        raise unknown("language", language, _EXPORTERS)
    return _EXPORTERS[name]
