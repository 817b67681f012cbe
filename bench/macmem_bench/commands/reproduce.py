"""`macmem reproduce`."""

from macmem_bench.commands import flags
from macmem_bench.commands.output import print_result, showing_progress


def reproduce(
    out: flags.Folder,
    overwrite: flags.Overwrite = False,
    seed: flags.Seed = 0,
    as_json: flags.Json = False,
) -> None:
    """Regenerate the paper's table and plots, and check its numbers."""
    from macmem_bench.reproduce.run import claims_text, reproduce_paper
    from macmem_env.errors import MacMemError

    with showing_progress("reproduce"):
        claims = reproduce_paper(out, seed, overwrite=overwrite)

    failed = [claim for claim in claims if not claim.agrees]
    data = {"agrees": not failed, "claims": [claim.to_dict() for claim in claims]}
    text = f"{claims_text(claims)}\nPictures and CSV files are in {out}."
    print_result(data, text, as_json=as_json)
    if failed:
        raise MacMemError(f"{len(failed)} numbers disagree with the paper, first: {failed[0].what}")
