"""`macmem sweep`."""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from macmem_bench.commands import flags
from macmem_bench.commands.output import print_note, print_result, showing_progress

_VERDICT_HELP = "Judge the policies, or only measure them.  [default: as the file says]"

_OUT_HELP = "Folder for the results.  [default: FILE-results]"


def sweep(
    verdict_flags: flags.VerdictFlags,
    file: Annotated[Path, Argument(metavar="FILE", help="A sweep file: TOML, JSON or YAML.")],
    out: Annotated[Path | None, Option(metavar="DIR", help=_OUT_HELP)] = None,
    verdict: Annotated[bool | None, Option(help=_VERDICT_HELP)] = None,
    workers: flags.Workers = None,
    ray: flags.Ray = None,
    trust: flags.Trust = False,
    as_json: flags.Json = False,
) -> None:
    """Run and draw a grid of scenarios, policies and seeds. A rerun does what is missing."""
    import macmem_bench
    from macmem_bench.sweeps.run import FAILURE_WARNING
    from macmem_bench.sweeps.runner import ONE_PER_CORE
    from macmem_env.errors import MacMemError

    with showing_progress("sweep"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", FAILURE_WARNING)  # each failure is printed below
        result = macmem_bench.sweep(
            file,
            out,
            verdict=verdict,
            **verdict_flags.verdict_fields(),
            workers=workers or ONE_PER_CORE,
            ray=ray,
            trust=trust,
        )

    print_result(result.to_dict(), result.status(), as_json=as_json)

    if result.unjudged:
        print_note(
            f"{result.unjudged} stored jobs predate the present verdict. Their own stands in "
            "beats_paper_v1, beats_paper_v2 or beats_paper_v3; "
            "use a new folder to judge them afresh."
        )
    for note in result.retirement_notes:
        print_note(f"This sweep still runs, but {note}.")
    for job, reason in result.failed.items():
        print_note(f"Failed: {job}: {reason}")
    if result.failed:
        raise MacMemError(f"{len(result.failed)} jobs failed; a rerun tries them again")
