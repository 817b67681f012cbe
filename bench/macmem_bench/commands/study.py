"""reproduce and sweep."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from macmem_bench.commands import options as o


def reproduce(
    out: o.Folder, overwrite: o.Overwrite = False, seed: o.Seed = 0, as_json: o.Json = False
) -> None:
    """Regenerate the paper's table and figures, and check its numbers."""
    from macmem_bench.reproduce.run import claims_text, reproduce_paper
    from macmem_env import MacMemError

    claims = reproduce_paper(out, overwrite, seed)
    failed = [claim for claim in claims if not claim.agrees]
    data = {"agrees": not failed, "claims": [claim.to_dict() for claim in claims]}
    o.answer(as_json, data, f"{claims_text(claims)}\nPictures and CSV files are in {out}.")
    if failed:
        raise MacMemError(f"{len(failed)} figures disagree with the paper, first: {failed[0].what}")


def sweep(
    file: Annotated[Path, Argument(metavar="FILE", help="A sweep file, TOML or JSON.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Folder for the results.  [default: FILE-results]")
    ] = None,
    workers: Annotated[
        int | None, Option(min=1, help="Local processes.  [default: one a core]")
    ] = None,
    ray: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Ray cluster.")] = None,
    as_json: o.Json = False,
) -> None:
    """Run a grid of scenarios, policies or trainers, and seeds. A rerun does what is missing."""
    from macmem_bench.sweep.run import run_sweep
    from macmem_env import MacMemError

    outcome = run_sweep(file, out or Path(f"{file.stem}-results"), workers, ray, progress=True)
    counts = f"{outcome.ran} jobs run, {outcome.reused} already done, {len(outcome.failed)} failed"
    o.answer(as_json, vars(outcome), f"{counts}. Results: {outcome.results}, {outcome.summary}")
    for job, reason in outcome.failed.items():
        o.remark(f"Failed: {job}: {reason}")
    if outcome.failed:
        raise MacMemError(f"{len(outcome.failed)} jobs failed; a rerun tries them again")
