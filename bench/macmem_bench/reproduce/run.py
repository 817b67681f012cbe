"""The whole paper in one call."""

from pathlib import Path

from macmem_bench.display.tables import text_table
from macmem_bench.reproduce import pictures, section_five
from macmem_bench.reproduce.claim import Claim
from macmem_bench.reproduce.statements import statements
from macmem_bench.reproduce.table_one import table_one
from macmem_env.files.folders import result_folder
from macmem_env.files.ownership import ResultKind, has_column
from macmem_env.files.writing import write_csv

_SWEEPS = [f"sweep-{varied}" for varied in ("eta", "n_users", "theta", "estimated_users")]
_PICTURES = "contour-c_norm", "contour-d_crit", "optimal-map", *_SWEEPS
_FILES = [f"{table}.csv" for table in ("contours", "table-1", "claims", *_SWEEPS)]
_FILES += [f"{picture}.{kind}" for picture in _PICTURES for kind in ("png", "pdf")]


def reproduce_paper(out: Path, overwrite: bool, seed: int) -> list[Claim]:
    """Write every picture and CSV file, and return each stated number beside ours."""
    kind = ResultKind("reproduction", _FILES, _unlisted)
    with result_folder(out, kind, overwrite) as folder, folder.replacing() as aside:
        return _reproduce(aside, seed)


def _unlisted(folder: Path) -> list[str] | None:
    return _FILES if has_column(folder / "claims.csv", "agrees") else None


def _reproduce(folder: Path, seed: int) -> list[Claim]:
    grid = section_five.contours()
    sweeps = section_five.sweeps()
    write_csv(folder / "contours.csv", grid)
    pictures.draw_contours(grid, sweeps["eta"], folder)
    for varied, rows in sweeps.items():
        write_csv(folder / f"sweep-{varied}.csv", rows)
        pictures.draw_sweep(varied, rows, folder)
    rows, compared = table_one(seed)
    write_csv(folder / "table-1.csv", rows)
    claims = [*statements(sweeps), *compared]
    write_csv(folder / "claims.csv", [claim.to_dict() for claim in claims])
    return claims


def claims_text(claims: list[Claim]) -> str:
    def cells(claim: Claim) -> list[str]:
        numbers = f"{claim.paper:g}", f"{claim.ours:.4f}", f"{claim.tolerance:.2g}"
        return [claim.section, claim.what, *numbers, "yes" if claim.agrees else "NO"]

    rows = list(map(cells, claims))
    table = text_table(["where", "figure", ">paper", ">ours", ">within", ">agrees"], rows)
    return f"{table}\n\n{sum(c.agrees for c in claims)} of {len(claims)} numbers agree."
