"""What a user can choose about a run of `learn`, and the tasks that follow from it."""

import math
import re
from itertools import pairwise
from numbers import Integral
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from macmem_agents.limits import Limits
from macmem_agents.settings import RunSettings, Scenarios, Steps, listed, require_alike
from macmem_baselines.judging.tasks import suite_tasks
from macmem_env.files.validation import Positive
from macmem_env.policies.lstm.model import Units
from macmem_env.scenarios.loading import load_scenario
from macmem_env.scenarios.model import Scenario, Users

_SHARED = "theta", "priorities", "alphabet", "queue_sizes", "n_channels"
_CUSTOM_ROWS = "observation", "memory", "counters"
_GROWTH = 2.1  # the most from one size that is judged to the next


def _as_range(value: Any) -> Any:
    if isinstance(value, range) and value.step == 1:
        return value.start, value.stop - 1
    if not isinstance(value, str | Integral):
        return value
    match = re.fullmatch(r"\s*([1-9]\d*)\s*(?:(?:[-\u2010-\u2015:]|\.\.)\s*(\d+)\s*)?", str(value))
    if not match:
        raise ValueError(f"expected a number from 1, or a range such as 3-50, got {value!r:.40}")
    return int(match[1]), int(match[2] or match[1])


class LearningSettings(RunSettings):
    job = "learn"
    budget = ("steps", "minutes")
    packages = ("torch",)

    steps: Steps | None = None
    minutes: Annotated[Positive, Field(le=10**6)] | None = None
    users: Annotated[tuple[Users, Users] | None, BeforeValidator(_as_range)] = None
    suite: bool = False
    units: Units = 32

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.steps and self.minutes:
            raise ValueError("give the budget in steps or in minutes, not both")
        if self.users and self.users[0] > self.users[1]:
            raise ValueError(f"users: the range must rise, as in {self.users[1]}-{self.users[0]}")
        if self.features:
            raise ValueError("features: a network of learn reads raw rows; they are for train")
        if self.max_delay:
            raise ValueError("max_delay: no bound can be proved for a network; use train")
        return self

    def scenarios(self, source: Scenarios) -> list[Scenario]:
        return [load_scenario(one) for one in listed(source)]

    def expanded(self, given: list[Scenario]) -> list[Scenario]:
        scenarios = listed([scenario for scenario, _ in self._tasks(given)])
        custom = any(callable(one.observation) for one in scenarios)
        require_alike(scenarios, _SHARED + _CUSTOM_ROWS * custom)
        return scenarios

    def limits(self, scenario: Scenario) -> Limits:
        """Users who cannot listen get no verdict. Without critical traffic, nothing else asks for
        a short delay."""
        limits = super().limits(scenario)
        wanted = self.eta or self.min_c_norm
        return limits.replace(d_crit=None) if is_deaf_and_quiet(scenario) and not wanted else limits

    def sizes_of(self, given: list[Scenario]) -> list[range]:
        """For each scenario of the run, the numbers of users that its episodes have."""
        return [sizes for _, sizes in self._tasks(given)]

    def _tasks(self, given: list[Scenario]) -> list[tuple[Scenario, range]]:
        """A range is split among a few sizes, in which the network is judged. The suite's tasks
        draw from its bands too: many tasks of one size would teach a ring of just that size."""
        channels = _bands(*self.users) if self.users else {}
        tasks = [one.replace(n_users=size) for one in given for size in channels] or given
        if self.suite:
            tasks = [*tasks, *(one for one in suite_tasks().values() if one not in tasks)]

        def around(size: int) -> range:
            return next((band for band in channels.values() if size in band), range(size, size + 1))

        return [(one, around(one.n_users)) for one in tasks]


def is_deaf_and_quiet(scenario: Scenario) -> bool:
    """Whether users cannot listen, and no critical message ever comes."""
    events = (*scenario.level_rates, scenario.round_slots, scenario.traffic)
    return scenario.alphabet == "ack" and not any(events)


def _bands(fewest: int, most: int) -> dict[int, range]:
    """Both ends and sizes in even ratios between them, each with the sizes that are nearest."""
    count = math.ceil(math.log(most / fewest) / math.log(_GROWTH))
    sizes = sorted(
        {round(fewest * (most / fewest) ** (i / (count or 1))) for i in range(count + 1)}
    )
    edges = [fewest, *(math.isqrt(a * b) + 1 for a, b in pairwise(sizes)), most + 1]
    return {size: range(*ends) for size, ends in zip(sizes, pairwise(edges), strict=True)}
