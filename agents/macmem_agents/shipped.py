"""The learned policies that come with macmem: plain files, each with the command that made it."""

import re
from pathlib import Path

import macmem_env
from macmem_env.errors import MacMemError, unknown
from macmem_env.policies.base import Policy
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.resolve import load_policy
from macmem_env.scenarios.loading import load_scenario
from macmem_env.scenarios.model import Scenario, Theta, Users, fields_with_only
from macmem_env.scenarios.registry import ship_policy
from macmem_env.scenarios.roles import AGENT

FOLDER = Path(__file__).parent / "protocols"
FAMILIES = {
    "ppo-turns": "learned: PPO on features; users take turns; it loses at theta 0.5",
    "evolved-ring": "learned: as evolved, under half the limit on access_delay; it wins",
}
SPECIALITIES = (
    *("SensingError", "PacketLoss", "Capture", "Churn", "TwoCritical"),
    *("ManyCritical", "Alarm", "Priorities", "Hidden"),
)
NEURAL_SPECIALITIES = ("MultiChannel",)
_ALL_SPECIALITIES = SPECIALITIES + NEURAL_SPECIALITIES


def register() -> None:
    for family in FAMILIES:
        _register_family(family)
    ship_policy("specialist", specialist, in_bench=_has_specialist)
    ship_policy("generalist", generalist, in_bench=_is_usual)
    ship_policy("distilled", distilled, in_bench=_is_usual)
    ship_policy("lstm", lstm, in_bench=False)  # too slow to judge there


def specialist(scenario: Scenario, variant: str | None = None) -> Policy:
    """learned: one for each of ten variants; ppo-turns on the plain channel"""
    if variant is None and not scenario.departures():
        return _member("ppo-turns", scenario.n_users, scenario.theta)
    if name := _speciality(scenario if variant is None else load_scenario({"variant": variant})):
        if name in NEURAL_SPECIALITIES:
            return load_policy(FOLDER / f"specialist-{name}.safetensors", scenario)
        return macmem_env.load_protocol(FOLDER / f"specialist-{name}.json")
    if variant is not None:
        raise unknown("variant", variant, _ALL_SPECIALITIES)
    known = ", ".join(_ALL_SPECIALITIES)
    raise MacMemError(f"none was learned for this scenario; name one with variant=: {known}")


def generalist(scenario: Scenario) -> Protocol:
    """learned: one protocol for all tasks of the suite; it loses N = 50 and TwoCritical-v0"""
    return macmem_env.load_protocol(FOLDER / "generalist.json")


def distilled(scenario: Scenario) -> Protocol:
    """learned: the small form of what macmem learn finds for 10 users, at theta 0.1"""
    return macmem_env.load_protocol(FOLDER / "distilled.json")


def lstm(scenario: Scenario) -> Policy:
    """learned: one neural network for 3 to 50 users and the suite's tasks, at theta 0.1"""
    return load_policy(FOLDER / "lstm.safetensors", scenario)


def _is_usual(scenario: Scenario) -> bool:
    return (scenario.n_users, scenario.theta) == (10, 0.1)


def files_of(family: str) -> dict[tuple[int, float], Path]:
    """The family's files, by number of users and theta."""
    pattern = re.compile(rf"{family}-n(\d+)-theta([\d.]+)\.json")
    matches = (pattern.fullmatch(path.name) for path in FOLDER.glob("*.json"))
    return {(int(match[1]), float(match[2])): FOLDER / match[0] for match in matches if match}


def _has_specialist(scenario: Scenario) -> bool:
    return bool(_speciality(scenario))


def _speciality(scenario: Scenario) -> str | None:
    own = {k: v for k, v in scenario.changes().items() if k not in fields_with_only(AGENT)}
    fitting = (name for name in _ALL_SPECIALITIES if load_scenario(f"{name}-v0").changes() == own)
    return next(fitting, None)


def _member(family: str, n_users: int, theta: float) -> Protocol:
    files = files_of(family)
    if (n_users, theta) not in files:
        known = "; ".join(f"users={n},theta={level:g}" for n, level in sorted(files))
        wanted = f"{n_users} users and theta {theta:g}"
        raise MacMemError(f"none was learned for {wanted}; name one after a colon: {known}")
    return macmem_env.load_protocol(files[n_users, theta])


def _register_family(family: str) -> None:
    def load(
        scenario: Scenario, users: Users | None = None, theta: Theta | None = None
    ) -> Protocol:
        return _member(family, users or scenario.n_users, theta or scenario.theta)

    def fits(scenario: Scenario) -> bool:
        return (scenario.n_users, scenario.theta) in files_of(family)

    ship_policy(family, load, description=FAMILIES[family], in_bench=fits)
