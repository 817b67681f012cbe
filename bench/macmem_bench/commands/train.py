"""`macmem train`."""

from typing import Annotated

from typer import Option

from macmem_bench.commands.output import print_after_result, showing_progress
from macmem_bench.commands.training import Steps, TableFlags, Tensorboard, resume_hint
from macmem_bench.commands.training_result import print_training_result

_HINT_AFTER_A_LOSS = (
    "To beat the paper, run macmem learn: it wins on the plain channel with no other flag."
)


def train(
    training: TableFlags,
    algorithm: Annotated[str | None, Option(help="ppo (default), a2c or recurrent.")] = None,
    steps: Steps = None,
    critic: Annotated[bool, Option("--central-critic", help="The critic sees all users.")] = False,
    tensorboard: Tensorboard = False,
) -> None:
    """Learn a table with Stable-Baselines3. It keeps to the limits of the verdict."""
    import macmem_agents

    keywords = training.keywords(algorithm=algorithm, steps=steps, central_critic=critic or None)
    with resume_hint("train", training), showing_progress("train"):
        scenarios = training.load_table_scenarios()
        result = macmem_agents.train(scenarios, tensorboard=tensorboard, **keywords)

    print_training_result(result, training.out, candidate="checkpoint", as_json=training.as_json)
    verdicts = [outcome.verdict for outcome in (result, *result.others)]
    has_lost = any(verdict and verdict.checks and not verdict.beats_paper for verdict in verdicts)
    if has_lost and not training.verdict_fields():
        print_after_result(_HINT_AFTER_A_LOSS, as_json=training.as_json)
