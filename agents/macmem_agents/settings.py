"""What a user can choose about any run, whether it trains or searches."""

from typing import ClassVar

from macmem_agents.limits import Limits, Share
from macmem_agents.mixtures import Scenarios, load_scenarios
from macmem_env import Scenario
from macmem_env.settings import Count, Model, Positive, Seed

_FEATURES = {"observation": "features", "reward": "own"}


class RunSettings(Model):
    job: ClassVar[str]  # the command that takes them

    seed: Seed = 0
    eta: Positive | None = None
    max_access_delay: Positive | None = None
    max_delay: Count | None = None
    min_c_norm: Share | None = None
    features: bool = False

    def scenarios(self, source: Scenarios) -> list[Scenario]:
        return load_scenarios(source, **(_FEATURES if self.features else {}))

    def limits(self, scenario: Scenario) -> Limits:
        return Limits.of(scenario, self.eta, self.max_access_delay, self.max_delay, self.min_c_norm)
