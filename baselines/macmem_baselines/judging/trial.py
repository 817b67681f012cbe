"""What is measured of one policy in one scenario."""

from functools import cached_property

from macmem_baselines.judging.verdict import Figures
from macmem_env import Metrics, Policy, Scenario
from macmem_env.measuring import Options, Runs, arrives_live, conduct, measure, task


def differs_live(scenario: Scenario) -> bool:
    """Whether its live figures are others than its quiet ones."""
    return any(scenario.level_rates) and not arrives_live(scenario)


class Trial:
    """Each part is measured once, when first needed. `effort` is the length of a simulation,
    against the usual one."""

    def __init__(
        self, policy: Policy, scenario: Scenario, options: Options, effort: float = 1
    ) -> None:
        self.policy, self.scenario, self.options, self.effort = policy, scenario, options, effort
        self._in_use = options.replace(method="simulate", live=True, distribution=False)
        self._live: Metrics | None = None

    @cached_property
    def quiet(self) -> Metrics:
        return measure(self.policy, self.scenario, self.options, self.effort)

    def live(self, effort: float = 0) -> Metrics:
        """The first call may give it an `effort` of its own."""
        if self._live is None and differs_live(self.scenario):
            self._live = measure(self.policy, self.scenario, self._in_use, effort or self.effort)
        return self._live or self.quiet

    @cached_property
    def conduct(self) -> Figures:
        with task(f"watching {self.policy.name}"):
            return conduct(Runs(self.policy, self.scenario, self._in_use))
