"""What is measured of one policy in one scenario."""

from dataclasses import astuple, replace
from functools import cached_property

import numpy as np

from macmem_baselines.judging.checks import LIVE_SLACK, RECOVERY, eased
from macmem_env.evaluation import measure
from macmem_env.metrics.definitions import SAFETY_KEYS, sign_of
from macmem_env.metrics.intervals import Estimate
from macmem_env.metrics.result import Metrics
from macmem_env.policies.base import Policy
from macmem_env.runtime.progress import progress_task
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan, needs_live_traffic
from macmem_env.simulation.safety import SafetyMetrics, measure_safety, safety_window


def differs_live(scenario: Scenario) -> bool:
    """Whether its live figures are others than its quiet ones."""
    return any(scenario.level_rates) and not needs_live_traffic(scenario)


class Trial:
    """Each part is measured when first needed, and again only if more effort is asked for. An
    `effort` is the length of a simulation, against the usual one; by default it is the trial's."""

    def __init__(
        self, policy: Policy, scenario: Scenario, options: EvaluationOptions, effort: float = 1
    ) -> None:
        self.policy = policy
        self.scenario = scenario
        self.options = options
        self.effort = effort
        self._in_use = options.replace(method="simulate", live=True, distribution=False)
        self._live: tuple[float, Metrics] | None = None
        self._watched: dict[int, tuple[float, SafetyMetrics]] = {}  # by the length of a stretch

    @cached_property
    def quiet(self) -> Metrics:
        return measure(self.policy, self.scenario, self.options.replace(tail=True), self.effort)

    def live(self, effort: float = 0) -> Metrics:
        if not differs_live(self.scenario):
            return self.quiet
        if self._live is None or self._live[0] < effort:
            effort = effort or self.effort
            self._live = effort, measure(self.policy, self.scenario, self._in_use, effort)
        return self._live[1]

    @cached_property
    def stretch(self) -> int:
        """The slots over which shares are taken. Only figures of the same stretch compare."""
        return safety_window(SimulationPlan(self.policy, self.scenario, self._in_use))

    def watched(self, effort: float = 0, stretch: int = 0) -> SafetyMetrics:
        stretch = stretch or self.stretch
        if stretch not in self._watched or self._watched[stretch][0] < effort:
            # On the same seed it would meet the very messages of the live run again.
            apart = self._in_use.replace(seed=self.options.seed ^ 2**31)
            effort = effort or self.effort
            runs = SimulationPlan(self.policy, self.scenario, apart)
            with progress_task(f"watching {self.policy.name}"):
                self._watched[stretch] = effort, measure_safety(runs, stretch, effort)
        return self._watched[stretch][1]

    def conduct(self, effort: float = 0, stretch: int = 0) -> dict[str, Estimate]:
        """The figures of `SAFETY_KEYS`. Each of recovery is the worst after its disturbances."""
        found = self.watched(effort, stretch)
        figures = found.figures | {"delay_tail": self._delay_tail(found)}
        for key, (source, *names) in RECOVERY.items():
            ends = sign_of(key) * np.array(
                [astuple(found.recovery[name][source]) for name in names]
            )
            figures[key] = Estimate(*(sign_of(key) * np.fmin.reduce(ends)).tolist())
        return {key: figures[key] for key in SAFETY_KEYS}

    def worst_disturbances(self) -> dict[str, str]:
        """The one behind each figure of recovery."""
        after = self.watched().recovery
        worst = {}
        for key, (source, *names) in RECOVERY.items():
            values = [sign_of(key) * after[name][source].value for name in names]
            worst[key] = names[np.argsort(values)[0]]  # which puts an undefined one last
        return worst

    def _delay_tail(self, found: SafetyMetrics) -> Estimate:
        """Exact, or else from all simulated messages. Where those of live traffic alone have a
        clearly longer tail, theirs counts: the many quiet ones would hide it."""
        quiet = self.quiet.tail
        live = self.live().tail
        arrived = found.messages
        assert quiet is not None and live is not None
        if differs_live(self.scenario):
            # A short run can end amid a wait that the quiet figures show to be an ordinary one.
            ordinary = self.live().interval("d_max")[0] <= self.quiet.d_max
            arrived += replace(live, censored=live.censored and not ordinary)
        if self.quiet.method != "exact":
            quiet += arrived
        whole = Estimate(*quiet.norm())
        in_use = Estimate(*arrived.norm())
        return in_use if in_use.low > eased("delay_tail", whole.high, LIVE_SLACK) else whole
