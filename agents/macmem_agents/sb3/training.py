"""Constrained training of one shared policy with Stable-Baselines3. Importing it needs no torch."""

from typing import Any

from macmem_agents.runs import Result, Run
from macmem_agents.settings import Scenarios, TrainingSettings
from macmem_agents.table import fits_a_table
from macmem_env.channel.custom import observation_space_of
from macmem_env.errors import MacMemError
from macmem_env.files.reading import PathLike
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.runtime.progress import progress_task


@ignoring_underflow
def train(
    scenario: Scenarios = None,
    out: PathLike | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    tensorboard: bool = False,
    progress: bool = False,
    command: str | None = None,
    **settings: Any,
) -> Result:
    """Learn a policy from scratch with SB3, and keep its best checkpoint inside the limits.

    Args:
        scenario: Anything that `load_scenario` takes, or a list of those to learn one policy for.
        out: The folder for the result.
        resume: Whether to go on from the last checkpoint in `out`, if there is one, with the
            recorded scenario and settings. Only `steps` may change.
        overwrite: Whether to replace a result in `out`, once the new one is finished.
        tensorboard: Whether to log to `out/tensorboard`.
        progress: Whether to show progress in a terminal.
        command: What to record as the command.
        **settings: `algorithm` (`ppo`, `a2c` or `recurrent`), `steps`, `seed`, `central_critic`,
            and the limits `eta`, `max_access_delay`, `max_delay` and `min_c_norm`. `features` is
            the default wherever it replaces no choice of yours; False trains on the window.
    """
    run = Run.of(TrainingSettings, scenario, out, resume, command, settings)
    first = run.scenarios[0]
    for name in ("central_critic", "max_delay"):
        if getattr(run.settings, name) and not fits_a_table(first):
            raise MacMemError(
                f"{name}: it needs plain rows or features, on one channel, without observe_queue"
            )
    if run.settings.algorithm == "recurrent" or not fits_a_table(first):
        space = observation_space_of(first)
        if any(observation_space_of(one) != space for one in run.scenarios[1:]):
            raise MacMemError(
                "scenario: features and counters depend on N, so only a table can read them at "
                "several sizes; use ppo or a2c on plain rows or features, or use learn"
            )
    with progress_task("learning", progress) as report:
        run.require_packages(tensorboard)
        from macmem_agents.sb3.loop import learn

        with run.claimed(overwrite):
            return learn(run, tensorboard, report)
