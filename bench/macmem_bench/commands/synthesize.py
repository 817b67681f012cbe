"""`macmem synthesize`."""

from typing import Annotated

from typer import Option

from macmem_bench.commands import flags
from macmem_bench.commands.output import print_note, showing_progress
from macmem_bench.commands.training import TableFlags, resume_hint
from macmem_bench.commands.training_result import print_training_result

_SEARCH_HELP = "gradient, evolution, or auto (default): gradient if it can."

_FRONTIER_HELP = "Also solve for twelve limits on d_crit, and plot c_norm against it."


def synthesize(
    training: TableFlags,
    search: Annotated[str | None, Option(help=_SEARCH_HELP)] = None,
    starts: Annotated[int | None, Option(help="Starts.  [default: 20; evolution 8]")] = None,
    generations: Annotated[int | None, Option(help="At each size.  [default: 400]")] = None,
    curriculum: Annotated[bool | None, Option(help="Evolve in growing networks (default).")] = None,
    polish: Annotated[str | None, Option(metavar="POLICY", help="A protocol to improve.")] = None,
    frontier: Annotated[bool, Option("--frontier", help=_FRONTIER_HELP)] = False,
    trust: flags.Trust = False,
) -> None:
    """Optimise a protocol directly, without torch."""
    import macmem_agents
    from macmem_agents.search.frontier import frontier_model

    out = training.out
    keywords = training.keywords(
        search=search, starts=starts, generations=generations, curriculum=curriculum
    )
    frontier_table = None
    with resume_hint("synthesize", training), showing_progress("synthesize"):
        scenarios = training.load_table_scenarios(start=polish)
        # Built before the search, so that a scenario without an exact model is refused at once.
        model = frontier_model(scenarios[0], training.max_delay) if frontier else None
        result = macmem_agents.synthesize(scenarios, start=polish, trust=trust, **keywords)
        if model:
            from macmem_bench.report.frontier import write_frontier

            frontier_table = write_frontier(model, result, out, starts, seed=training.seed or 0)

    if frontier_table:
        print_note(f"Frontier: {frontier_table}")
    print_training_result(result, out, candidate="protocol found", as_json=training.as_json)
