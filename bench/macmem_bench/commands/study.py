"""suite, sweep and reproduce."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from macmem_bench.commands import options as o

Workers = Annotated[int | None, Option(min=1, help="Local processes.  [default: one a core]")]
Ray = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Ray cluster.")]


def suite(
    policies: o.Policies = None,
    baselines: o.Baselines = True,
    out: o.ReportProgress = None,
    workers: Workers = None,
    ray: Ray = None,
    slots: o.Slots = None,
    overwrite: o.Overwrite = False,
    trust: o.Trust = False,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Judge policies on eight fixed tasks. With --out, a rerun does only what is missing."""
    import macmem_bench

    with o.working("suite"):
        how = o.given(baselines=baselines, seed=seed, slots=slots, workers=workers or 0, ray=ray)
        result = macmem_bench.suite(policies or (), out, overwrite=overwrite, trust=trust, **how)
    o.answer(as_json, result.to_dict(), str(result))
    if out:
        (o.remark if as_json else print)(f"Picture: {out / 'suite.png'}")


def reproduce(
    out: o.Folder, overwrite: o.Overwrite = False, seed: o.Seed = 0, as_json: o.Json = False
) -> None:
    """Regenerate the paper's table and plots, and check its numbers."""
    from macmem_bench.reproduce.run import claims_text, reproduce_paper
    from macmem_env.errors import MacMemError

    with o.working("reproduce"):
        claims = reproduce_paper(out, overwrite, seed)
    failed = [claim for claim in claims if not claim.agrees]
    data = {"agrees": not failed, "claims": [claim.to_dict() for claim in claims]}
    o.answer(as_json, data, f"{claims_text(claims)}\nPictures and CSV files are in {out}.")
    if failed:
        raise MacMemError(f"{len(failed)} numbers disagree with the paper, first: {failed[0].what}")


def sweep(
    file: Annotated[Path, Argument(metavar="FILE", help="A sweep file: TOML, JSON or YAML.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="[default: FILE-results]")] = None,
    workers: Workers = None,
    ray: Ray = None,
    trust: o.Trust = False,
    as_json: o.Json = False,
) -> None:
    """Run and draw a grid of scenarios, policies and seeds. A rerun does what is missing."""
    from macmem_bench.sweep.run import run_sweep
    from macmem_env.errors import MacMemError

    with o.working("sweep"):
        outcome = run_sweep(file, out or Path(f"{file.stem}-results"), workers, ray, trust)
    counts = f"{outcome.ran} jobs run, {outcome.reused} already done, {len(outcome.failed)} failed"
    files = f"Results: {outcome.results}, {outcome.summary}\nPage: {outcome.page}"
    o.answer(as_json, vars(outcome), f"{counts}. {files}")
    if outcome.unjudged:
        o.remark(
            f"{outcome.unjudged} stored jobs predate the present verdict. Their own stands in "
            "beats_paper_v1, beats_paper_v2 or beats_paper_v3; "
            "use a new folder to judge them afresh."
        )
    for job, reason in outcome.failed.items():
        o.remark(f"Failed: {job}: {reason}")
    if outcome.failed:
        raise MacMemError(f"{len(outcome.failed)} jobs failed; a rerun tries them again")
