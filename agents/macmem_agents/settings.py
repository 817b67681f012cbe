"""What a user can choose about any run, whether it trains or searches."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import pydantic

from macmem_agents.extras import PACKAGES
from macmem_agents.limits import Limits, Share
from macmem_agents.table import fits_a_table
from macmem_env.errors import MacMemError
from macmem_env.files.validation import AnyCase, Count, FrozenModel, Positive, Seed, is_sequence
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.scenarios.model import Scenario, fields_with
from macmem_env.scenarios.roles import OBSERVATION

Scenarios = ScenarioLike | Sequence[Any]
Steps = Annotated[Count, pydantic.Field(le=10**12)]  # user-steps

MAX_SCENARIOS = 64
_ROWS = fields_with(OBSERVATION)
# Only the number of users may differ among what shapes a row.
_SHARED = (*(name for name in _ROWS if name != "n_users"), "alphabet", "queue_sizes")
_FEATURES = {"observation": "features", "reward": "own"}


def load_scenarios(source: Scenarios, **fields: Any) -> list[Scenario]:
    """One scenario, or several for one policy, which must give a user the same kind of row."""
    scenarios = [load_scenario(one, **fields) for one in listed(source)]
    require_alike(scenarios)
    return scenarios


def listed(source: Scenarios) -> list[Any]:
    sources = list(source) if is_sequence(source) else [source]
    if not 1 <= len(sources) <= MAX_SCENARIOS:
        raise MacMemError(f"scenario: expected from 1 to {MAX_SCENARIOS}, got {len(sources)}")
    return sources


def require_alike(scenarios: list[Scenario], names: tuple[str, ...] = _SHARED) -> None:
    for name in names:
        if any(getattr(one, name) != getattr(scenarios[0], name) for one in scenarios):
            raise MacMemError(f"scenario: one policy cannot serve several that differ in {name}")


class RunSettings(FrozenModel):
    job: ClassVar[str]  # the command that takes them
    budget: ClassVar[tuple[str, ...]] = ()  # those that may change when a run is resumed
    packages: ClassVar[tuple[str, ...]] = ()  # of the `train` extra, that it needs

    seed: Seed = 0
    eta: Positive | None = None
    max_access_delay: Positive | None = None
    max_delay: Count | None = None
    min_c_norm: Share | None = None
    features: bool | None = False

    def for_scenarios(self, source: Scenarios) -> Self:
        """With the choices made that depend on the scenarios."""
        return self

    def scenarios(self, source: Scenarios) -> list[Scenario]:
        if not self.features:
            return load_scenarios(source)
        given = [load_scenario(one) for one in listed(source)]
        for name, value in _FEATURES.items():
            if any(_has_another(one, name, value) for one in given):
                raise MacMemError(
                    f"features: it would replace the scenario's {name}; leave one out"
                )
        return load_scenarios(given, **_FEATURES)

    def expanded(self, given: list[Scenario]) -> list[Scenario]:
        """All in which the run is judged."""
        return given

    def limits(self, scenario: Scenario) -> Limits:
        return Limits.of(scenario, self.eta, self.max_access_delay, self.max_delay, self.min_c_norm)


class TrainingSettings(RunSettings):
    job = "train"
    budget = ("steps",)
    packages = PACKAGES["train"]

    algorithm: Annotated[Literal["ppo", "a2c", "recurrent"], AnyCase] = "ppo"
    steps: Steps | None = None
    central_critic: bool = False
    features: bool | None = None

    def for_scenarios(self, source: Scenarios) -> Self:
        """Only a table on features learns turns. So that is the default, unless the user has
        chosen other inputs or another reward."""
        if self.features is not None:
            return self
        scenarios = map(load_scenario, listed(source))
        suits = all(map(_suits_features, scenarios))
        return self.replace(features=suits and self.algorithm != "recurrent")

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.central_critic and self.algorithm == "recurrent":
            raise ValueError("central_critic: it is for ppo and a2c")
        if self.max_delay and self.algorithm == "recurrent":
            raise ValueError("max_delay: it is for ppo and a2c, whose result is a protocol")
        return self


def _suits_features(scenario: Scenario) -> bool:
    agrees = not any(_has_another(scenario, name, value) for name, value in _FEATURES.items())
    counts_idle_slots = scenario.alphabet != "ack"
    return agrees and counts_idle_slots and fits_a_table(scenario) and not scenario.counters


def _has_another(scenario: Scenario, name: str, value: str) -> bool:
    """Whether the user gave a field another value."""
    return name in scenario.model_fields_set and getattr(scenario, name) not in (None, value)
