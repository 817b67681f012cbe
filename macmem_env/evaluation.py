"""`evaluate`: the one way to a policy's metrics."""

import dataclasses
from typing import Any

from macmem_env.errors import NotExactError
from macmem_env.metrics.result import Metrics
from macmem_env.policies.base import Policy, require_feedback
from macmem_env.policies.recorded import scenario_for
from macmem_env.policies.resolve import load_policy
from macmem_env.policies.runner import with_observations_for
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.runtime.progress import progress_task
from macmem_env.scenarios.loading import ScenarioLike
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.symbols import Array


def evaluate(
    policy: Any,
    scenario: ScenarioLike = None,
    *,
    method: str = "auto",
    seed: int = 0,
    slots: int | None = None,
    threads: int = 1,
    distribution: bool = False,
    live: bool = False,
    settling: bool = False,
    trust: bool = False,
) -> Metrics:
    """The metrics of a policy.

    Args:
        policy: Anything that `load_policy` takes.
        scenario: Anything that `load_scenario` takes. By default, that which a saved policy
            records, or else the paper's.
        method: `exact`, `simulate`, or `auto`: exact where possible, with a `note` otherwise.
        seed: Of a simulation.
        slots: The measured length of a simulation, over all its networks.
        threads: For the compiled simulator. They change no result.
        distribution: Whether to add `delays`, the distribution of the critical delay.
        live: Whether to measure while critical events keep arriving, which takes a simulation.
        settling: Whether to add `settling`, `c_norm` over time from a cold start.
        trust: Whether a saved SB3 model may bring classes of its own, which runs its code.
    """
    given: dict[str, Any] = {"method": method, "seed": seed, "slots": slots, "threads": threads}
    options = EvaluationOptions(**given, distribution=distribution, live=live, settling=settling)
    setting = scenario_for([policy], scenario)
    return measure(load_policy(policy, setting, trust=trust), setting, options)


@ignoring_underflow
def measure(
    policy: Policy, scenario: Scenario, options: EvaluationOptions, effort: float = 1
) -> Metrics:
    """`evaluate`, in which a simulation of no given length takes `effort` times the usual."""
    # Imported here so that making an environment does not load SciPy.
    from macmem_env.simulation import curves, plan, simulate

    require_feedback(policy, scenario)
    setting = with_observations_for(scenario, policy)
    metrics = _exactly(policy, setting, options)
    if isinstance(metrics, str):
        found = simulate.simulate(policy, setting, options, effort)
        note = "; ".join(filter(None, [metrics, found.note]))
        delays = found.delays if options.distribution else None
        metrics = dataclasses.replace(found, note=note, delays=delays)
    if options.settling:
        with progress_task(f"settling {policy.name}"):
            curve = curves.settling_curve(
                plan.SimulationPlan(policy, setting, options), metrics.c_norm
            )
            return dataclasses.replace(metrics, settling=curve)
    return metrics


def _exactly(policy: Policy, scenario: Scenario, options: EvaluationOptions) -> Metrics | str:
    """The exact metrics, or else the note of a simulation."""
    from macmem_env.exact.linear import one_thread
    from macmem_env.exact.model import ExactModel

    if options.method == "simulate":
        return ""
    try:
        if options.live:
            raise NotExactError("exact metrics do not cover live traffic")
        with one_thread(), progress_task(f"solving {policy.name}"):
            quick = options.method == "auto"
            solution = ExactModel(policy, scenario, quick=quick).solve()
            return solution.metrics(options.distribution, options.tail)
    except NotExactError as reason:
        if options.method == "exact":
            raise
        return f"simulated: {reason}"


@ignoring_underflow
def gradients(policy: Any, scenario: ScenarioLike = None) -> dict[str, Array]:
    """Exact derivatives of each metric but `d_max` by a protocol's `transmit` table.

    An entry of exactly 0 or 1 gives NaN, since moving it changes which states can be reached.
    So does a metric that is infinite or undefined.

    Args:
        policy: A protocol, in any form that `load_policy` takes.
        scenario: One that has exact metrics.
    """
    from macmem_env.exact.linear import one_thread
    from macmem_env.exact.model import SMOOTH_KEYS, ExactModel

    setting = scenario_for([policy], scenario)
    with one_thread(), progress_task("gradients"):
        solution = ExactModel(load_policy(policy, setting), setting, free=True).solve()
        return {key: solution.gradient(key) for key in SMOOTH_KEYS}
