"""The learned policies that come with macmem: plain files, each with the command that made it."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import macmem_env
from macmem_env.errors import MacMemError, unknown
from macmem_env.policies.base import Policy
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.resolve import load_policy
from macmem_env.scenarios.fields import Theta, Users
from macmem_env.scenarios.loading import load_scenario
from macmem_env.scenarios.model import Scenario, fields_with_only
from macmem_env.scenarios.policy_registry import retire_policy, ship_policy
from macmem_env.scenarios.roles import AGENT, VERDICT

FOLDER = Path(__file__).parent / "protocols"
_RETIRED_FOLDER = FOLDER / "retired"

# A family has one file for each number of users and theta. The values are for `macmem list`.
FAMILIES = {
    "ppo-turns": "a table that PPO learned on hand-made features",
    "evolved-ring": "a table that evolved on two slots and a count of idle ones",
}

# The variants that have a `specialist`. It is a protocol in these, and an LSTM in the others.
PROTOCOL_VARIANTS = (
    "SensingError",
    "PacketLoss",
    "Capture",
    "Churn",
    "TwoCritical",
    "ManyCritical",
    "Alarm",
    "Priorities",
    "Hidden",
)
LSTM_VARIANTS = ("MultiChannel",)
_SPECIALIST_VARIANTS = PROTOCOL_VARIANTS + LSTM_VARIANTS

# The families that only stored files may name, each with what to write instead.
_RETIRED_FAMILIES = {
    "ppo": "use 'ppo-turns', or train one with macmem train --no-features",
    "synthesized": "use 'ppo-turns', or search for one with macmem synthesize",
    "evolved": "use 'evolved-ring', or search for one with macmem synthesize --counters",
}

# The digests of the unsafe protocols that `specialist` gave while `safe-specialist` was offered.
_UNSAFE_SPECIALIST_DIGESTS = {
    "SensingError": "19a62f119424908a",
    "Capture": "3a65e0442f7d1e60",
    "Churn": "90ac235482137bf3",
    "TwoCritical": "a7cac9607d32a371",
    "ManyCritical": "045e016939a2e64b",
    "Alarm": "d6e256cbbf8c0a5d",
    "Priorities": "6fdd44255e6714e6",
    "Hidden": "7b210d241dbc4d94",
}
_SPECIALIST_OF_VARIANT = re.compile(r"(?i)\s*specialist\s*:\s*variant\s*=([^,]+),?\s*")

_ship = partial(ship_policy, group="Learned agents")


def register() -> None:
    for family in FAMILIES:
        _register_family(family)
    _ship("specialist", specialist, in_bench=_has_specialist, in_short_list=True)
    _ship("generalist", generalist, in_bench=_has_default_size_and_theta)
    _ship("distilled", distilled, in_bench=_has_default_size_and_theta)
    _ship("lstm", lstm, in_bench=False)  # too slow to judge there

    retire_policy(
        "safe-specialist", specialist, "write 'specialist', which gives the same policies"
    )
    for family, advice in _RETIRED_FAMILIES.items():
        retire_policy(family, _family_factory(family), advice)


def unsafe_specialist_digest(name: str) -> str | None:
    """The digest of the protocol that `specialist:variant=...` once gave, if it has changed."""
    match = _SPECIALIST_OF_VARIANT.fullmatch(name)
    if match is None:
        return None
    variant = _specialist_variant(load_scenario({"variant": match[1].strip()}))
    return _UNSAFE_SPECIALIST_DIGESTS.get(variant) if variant else None


# The docstring of each of these four factories is its line in `macmem list`.


def specialist(scenario: Scenario, variant: str | None = None) -> Policy:
    """an agent for each of ten variants, and ppo-turns on the plain channel"""
    if variant is not None:
        name = _specialist_variant(load_scenario({"variant": variant}))
        if name is None:
            raise unknown("variant", variant, _SPECIALIST_VARIANTS)
    elif scenario.departures():
        name = _specialist_variant(scenario)
        if name is None:
            names = ", ".join(_SPECIALIST_VARIANTS)
            raise MacMemError(
                f"none was learned for this scenario; name one with variant=: {names}"
            )
    else:
        return _load_member("ppo-turns", scenario.n_users, scenario.theta)

    if name in LSTM_VARIANTS:
        return load_policy(FOLDER / f"specialist-{name}.safetensors", scenario)
    return macmem_env.load_protocol(FOLDER / f"specialist-{name}.json")


def generalist(scenario: Scenario) -> Protocol:
    """one protocol that was tuned on several tasks of the suite"""
    return macmem_env.load_protocol(FOLDER / "generalist.json")


def distilled(scenario: Scenario) -> Protocol:
    """the small form of what macmem learn finds for 10 users, at theta 0.1"""
    return macmem_env.load_protocol(FOLDER / "distilled.json")


def lstm(scenario: Scenario) -> Policy:
    """one neural network for 3 to 50 users and the suite's tasks, at theta 0.1"""
    return load_policy(FOLDER / "lstm.safetensors", scenario)


def _has_default_size_and_theta(scenario: Scenario) -> bool:
    return scenario.n_users == 10 and scenario.theta == 0.1


def _has_specialist(scenario: Scenario) -> bool:
    return _specialist_variant(scenario) is not None


def _specialist_variant(scenario: Scenario) -> str | None:
    """The variant with a specialist that equals the scenario, as far as its network goes."""
    other_fields = fields_with_only(AGENT | VERDICT)
    changes = {key: value for key, value in scenario.changes().items() if key not in other_fields}
    for name in _SPECIALIST_VARIANTS:
        if load_scenario(f"{name}-v0").changes() == changes:
            return name
    return None


def _register_family(family: str) -> None:
    def has_member(scenario: Scenario) -> bool:
        return (scenario.n_users, scenario.theta) in _family_files(family)

    def is_shown_by_default(scenario: Scenario) -> bool:
        return family == "ppo-turns" and not _has_specialist(scenario)

    _ship(
        family,
        _family_factory(family),
        description=FAMILIES[family],
        in_bench=has_member,
        in_short_list=is_shown_by_default,
    )


def _family_factory(family: str) -> Callable[..., Protocol]:
    def load(
        scenario: Scenario, users: Users | None = None, theta: Theta | None = None
    ) -> Protocol:
        return _load_member(family, users or scenario.n_users, theta or scenario.theta)

    return load


def _load_member(family: str, n_users: int, theta: float) -> Protocol:
    files = _family_files(family)
    if (n_users, theta) not in files:
        choices = "; ".join(f"users={n},theta={level:g}" for n, level in sorted(files))
        wanted = f"{n_users} users and theta {theta:g}"
        raise MacMemError(f"none was learned for {wanted}; name one after a colon: {choices}")
    return macmem_env.load_protocol(files[n_users, theta])


def _family_files(family: str) -> dict[tuple[int, float], Path]:
    """The family's files, by number of users and theta."""
    pattern = re.compile(rf"{family}-n(?P<users>\d+)-theta(?P<theta>[\d.]+)\.json")
    folder = _RETIRED_FOLDER if family in _RETIRED_FAMILIES else FOLDER
    files = {}
    for path in folder.glob("*.json"):
        if match := pattern.fullmatch(path.name):
            files[int(match["users"]), float(match["theta"])] = path
    return files
