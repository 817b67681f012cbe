"""Filling in the templates of this folder."""

import json
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from macmem_bench.display.terminal import describe
from macmem_env.files.paths import shareable
from macmem_env.policies.base import Policy
from macmem_env.scenarios.model import Scenario


def filled(template: str, policy: Policy, scenario: Scenario, **values: Any) -> str:
    templates = Environment(
        loader=PackageLoader("macmem_bench.export", "."),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["quoted"] = _quoted
    command = shareable(getattr(policy, "provenance", {}).get("command"))
    origin: dict[str, Any] = {"policy": policy, "scenario": scenario, "setting": describe(scenario)}
    origin["several"] = scenario.n_channels > 1
    return templates.get_template(template).render(**origin, command=command, **values).rstrip()


def _quoted(text: Any) -> str:
    """Text for a comment that ends with its line. It is ASCII, and its last character is a quote,
    so it can neither end that line nor join the next one to it."""
    return json.dumps(str(text))
