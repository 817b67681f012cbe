"""The way in to the recurrent learner. Importing it needs no torch."""

from typing import Any

from macmem_agents.curriculum import require_any_size
from macmem_agents.learner.settings import LearningSettings
from macmem_agents.runs import Result, Run
from macmem_agents.settings import Scenarios
from macmem_env.errors import prefix_errors
from macmem_env.files.reading import PathLike
from macmem_env.runtime.jit import CORES
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.runtime.progress import progress_task
from macmem_env.simulation.options import EvaluationOptions

_MOST_THREADS = 4  # a minibatch has no work for more


@ignoring_underflow
def learn(
    scenario: Scenarios = None,
    out: PathLike | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    tensorboard: bool = False,
    progress: bool = False,
    command: str | None = None,
    threads: int | None = None,
    **settings: Any,
) -> Result:
    """Learn a recurrent neural network from scratch, and keep its best checkpoint.

    All users share it. It reads a user's traffic type and last feedback, and is not told N.

    Args:
        scenario: Anything that `load_scenario` takes, or a list of those to learn one network for.
        out: The folder for the result.
        resume: Whether to go on from the last checkpoint in `out`, if there is one, with the
            recorded scenario and settings. Only the budget may change.
        overwrite: Whether to replace a result in `out`, once the new one is finished.
        tensorboard: Whether to log to `out/tensorboard`.
        progress: Whether to show progress in a terminal.
        command: What to record as the command.
        threads: By default one a core, up to four. They change no result.
        **settings: A budget in `steps` or in `minutes`; `users`, a range such as `"3-50"` from
            which each episode draws N; `suite`, whether to add the suite's tasks; `units` of the
            LSTM, a multiple of 32; `seed`; and the limits `eta`, `max_access_delay` and
            `min_c_norm`.
    """
    threads = EvaluationOptions(
        threads=min(CORES, _MOST_THREADS) if threads is None else threads
    ).threads
    run = Run.of(LearningSettings, scenario, out, resume, command, settings)
    with prefix_errors("users"):
        for one in run.scenarios:
            if one not in run.given:
                require_any_size(one)
    with progress_task("learning", progress) as report:
        run.require_packages(tensorboard)
        from macmem_agents.learner import loop

        with run.claimed(overwrite):
            return loop.learn(run, tensorboard, threads, report)
