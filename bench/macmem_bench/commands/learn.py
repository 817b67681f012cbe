"""`macmem learn`."""

from typing import Annotated

from typer import Option

from macmem_bench.commands.flags import number_option, without_none
from macmem_bench.commands.output import showing_progress
from macmem_bench.commands.training import Steps, Tensorboard, TrainingFlags, resume_hint
from macmem_bench.commands.training_result import print_training_result

_USERS_HELP = "Number of users, or a range such as 3-50.  [default: 10]"


def learn(
    training: TrainingFlags,
    users: Annotated[str | None, Option(metavar="N", help=_USERS_HELP)] = None,
    suite: Annotated[bool, Option("--suite", help="Learn the tasks of the suite too.")] = False,
    steps: Steps = None,
    minutes: Annotated[float | None, number_option("A budget of time, instead of steps.")] = None,
    units: Annotated[int | None, Option(help="Of the LSTM: 32 (default), 64, and so on.")] = None,
    tensorboard: Tensorboard = False,
) -> None:
    """Let a neural network invent a protocol. It keeps to the limits of the verdict."""
    import macmem_agents
    from macmem_agents.learner.settings import LearningSettings

    settings = without_none(
        users=users, suite=suite or None, steps=steps, minutes=minutes, units=units
    )
    with resume_hint("learn", training), showing_progress("learn"):
        user_range = LearningSettings(**settings).users
        min_users = user_range[0] if user_range else None
        scenarios = training.load_scenarios(min_users)
        keywords = training.keywords(**settings)
        result = macmem_agents.learn(scenarios, tensorboard=tensorboard, **keywords)

    print_training_result(result, training.out, candidate="checkpoint", as_json=training.as_json)
