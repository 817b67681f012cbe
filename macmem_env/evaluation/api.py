"""`evaluate`: the one way to a policy's metrics."""

import dataclasses
from typing import Annotated, Any, Literal

from pydantic import Field

from macmem_env.errors import NotExactError
from macmem_env.evaluation.metrics import Metrics
from macmem_env.policies.base import require_feedback
from macmem_env.policies.resolve import load_policy
from macmem_env.scenario_file import ScenarioLike, load_scenario
from macmem_env.symbols import Array
from macmem_env.validation import AnyCase, Count, Model, Seed, Whole

Method = Literal["auto", "exact", "simulate"]
SimulatedSlots = Annotated[Whole, Field(ge=1000, le=10**11)] | None


class _Options(Model):
    method: Annotated[Method, AnyCase]
    seed: Seed
    slots: SimulatedSlots
    threads: Count


def evaluate(
    policy: Any,
    scenario: ScenarioLike = None,
    *,
    method: str = "auto",
    seed: int = 0,
    slots: int | None = None,
    threads: int = 1,
    distribution: bool = False,
) -> Metrics:
    """The metrics of `policy`, which is anything that `load_policy` takes.

    `auto` is exact where that is possible. Otherwise it simulates, and `note` says why.
    `slots` is the length of a simulation over all its networks, and `threads` does not change
    its result. With `distribution`, `delays` holds the distribution of the critical delay.
    """
    # Imported here so that making an environment does not load SciPy.
    from macmem_env.evaluation.simulate import simulate
    from macmem_env.exact.linear import one_thread
    from macmem_env.exact.model import ExactModel

    given: dict[str, Any] = {"method": method, "seed": seed, "slots": slots, "threads": threads}
    options = _Options(**given)
    setting = load_scenario(scenario)
    loaded = load_policy(policy, setting)
    require_feedback(loaded, setting)
    setting = setting.replace(**loaded.input_fields())
    note = ""
    if options.method != "simulate":
        try:
            with one_thread():
                return ExactModel(loaded, setting).solve().metrics(distribution)
        except NotExactError as reason:
            if options.method == "exact":
                raise
            note = f"simulated: {reason}"
    metrics = simulate(loaded, setting, options.seed, options.slots, options.threads)
    return dataclasses.replace(metrics, note=note, delays=metrics.delays if distribution else None)


def gradients(policy: Any, scenario: ScenarioLike = None) -> dict[str, Array]:
    """Exact derivatives of each metric but `d_max` by a protocol's `transmit` table.

    An entry of exactly 0 or 1 gives NaN, since moving it changes which states can be reached.
    So does a metric that is infinite.
    """
    from macmem_env.exact.linear import one_thread
    from macmem_env.exact.model import SMOOTH_KEYS, ExactModel

    setting = load_scenario(scenario)
    with one_thread():
        solution = ExactModel(load_policy(policy, setting), setting, free=True).solve()
        return {key: solution.gradient(key) for key in SMOOTH_KEYS}
