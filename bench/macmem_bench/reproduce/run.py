"""Reproducing the whole paper in one call."""

from pathlib import Path

from macmem_bench.display.tables import RightAligned, text_table
from macmem_bench.reproduce.claim import Claim
from macmem_bench.reproduce.plots import draw_contours, draw_optimal_map, draw_sweep
from macmem_bench.reproduce.section_five import contour_grid, optimum_sweeps
from macmem_bench.reproduce.statements import claims_in_text
from macmem_bench.reproduce.table_one import table_one
from macmem_env.files.folders import result_folder
from macmem_env.files.ownership import ResultKind, has_column
from macmem_env.files.writing import write_csv

_SWEEPS = ("sweep-eta", "sweep-n_users", "sweep-theta", "sweep-estimated_users")
_TABLES = ("contours", "table-1", "claims", *_SWEEPS)
_PLOTS = ("contour-c_norm", "contour-d_crit", "optimal-map", *_SWEEPS)
_FILES = [
    *(f"{table}.csv" for table in _TABLES),
    *(f"{plot}.png" for plot in _PLOTS),
    *(f"{plot}.pdf" for plot in _PLOTS),
]


def reproduce_paper(out: Path, seed: int, *, overwrite: bool) -> list[Claim]:
    """Write every plot and CSV file, and return each number that the paper states beside ours."""
    kind = ResultKind("reproduction", _FILES, _unlisted_files)
    with result_folder(out, kind, overwrite) as folder, folder.replacing() as staging:
        return _reproduce(staging, seed)


def _unlisted_files(folder: Path) -> list[str] | None:
    """The files of a reproduction that has no list of them, or None if the folder holds none."""
    return _FILES if has_column(folder / "claims.csv", "agrees") else None


def _reproduce(folder: Path, seed: int) -> list[Claim]:
    grid = contour_grid()
    write_csv(folder / "contours.csv", grid)
    draw_contours(grid, folder)

    sweeps = optimum_sweeps()
    draw_optimal_map(grid, sweeps["eta"], folder)
    for varied, rows in sweeps.items():
        write_csv(folder / f"sweep-{varied}.csv", rows)
        draw_sweep(varied, rows, folder)

    table_rows, table_claims = table_one(seed)
    write_csv(folder / "table-1.csv", table_rows)

    claims = [*claims_in_text(sweeps), *table_claims]
    write_csv(folder / "claims.csv", [claim.to_dict() for claim in claims])
    return claims


def claims_text(claims: list[Claim]) -> str:
    """The claims as a table for the terminal."""
    number_titles = map(RightAligned, ("paper", "ours", "within", "agrees"))
    table = text_table(["where", "what", *number_titles], [_cells(claim) for claim in claims])
    n_agreeing = sum(claim.agrees for claim in claims)
    return f"{table}\n\n{n_agreeing} of {len(claims)} numbers agree."


def _cells(claim: Claim) -> list[str]:
    return [
        claim.section,
        claim.what,
        f"{claim.paper:g}",
        f"{claim.ours:.4f}",
        f"{claim.tolerance:.2g}",
        "yes" if claim.agrees else "NO",
    ]
