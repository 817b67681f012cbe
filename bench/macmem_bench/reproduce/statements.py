"""The numbers in the text of Sections V and VI."""

from collections.abc import Iterator

from macmem_baselines.paper.optimal import EPSILON
from macmem_bench.reproduce.claim import Claim
from macmem_bench.reproduce.section_five import THETA, Rows, optimum
from macmem_env.evaluation import evaluate


def statements(sweeps: dict[str, Rows]) -> Iterator[Claim]:
    def about(section: str, setting: str, row: dict[str, float], **stated: str) -> Iterator[Claim]:
        for key, paper in stated.items():
            yield Claim.printed(section, f"{setting}: {key}", paper, row[key])

    best = optimum()
    stated = {"q": "0.105", "r": "0.479", "c_norm": "0.804", "t_c": "2.44", "d_crit": "1.531"}
    yield from about("V.A", "no limit", best, **stated)
    corner = max(row["eta"] for row in sweeps["eta"] if row["r"] == EPSILON)
    yield Claim.printed("V.A", "largest eta with r at its floor", "0.71", corner)
    yield from about("V.A", "eta=0.71", optimum(eta=0.71), c_norm="0.76")
    yield from about("V.A", "eta=1.53", optimum(eta=1.53), c_norm="0.80")

    yield from about("V.B", "N=3", optimum(3), q="0.34", r="0.49", d_crit="1.18", c_norm="0.82")
    yield from about("V.B", "N=50", optimum(50), q="0.02", r="0.48", d_crit="1.65", c_norm="0.80")
    yield from about("V.B", "N=3 eta=1", optimum(3, eta=1), q="0.34", r="0.40", c_norm="0.82")
    yield from about("V.B", "N=50 eta=1", optimum(50, eta=1), q="0.02", r="0.18", c_norm="0.78")

    yield from about("V.C", "theta=0.01", optimum(theta=0.01), d_crit="1.70")
    yield from about("V.C", "theta=0.99", optimum(theta=0.99), d_crit="1.02")
    at_floor = [row["theta"] for row in sweeps["theta"] if row["r"] == EPSILON]
    yield Claim.printed("V.C", "eta=0.8: largest theta with r at its floor", "0.04", max(at_floor))

    free = [row for row in sweeps["estimated_users"] if row["eta"] > 1]
    peak = max(free, key=lambda row: row["c_norm"])["estimated_users"]
    yield Claim("V.D", "estimate with the highest c_norm", 10, peak, 0)
    kept = [row for row in sweeps["estimated_users"] if row["d_crit"] <= row["eta"] == 1]
    yield Claim("V.D", "least estimate that keeps eta=1", 10, kept[0]["estimated_users"], 0)

    # Rule 1 alone: a bound that is practically never reached leaves rule 2 out.
    first_rule = evaluate(f"enhanced:q={best['q']},r={best['r']},bound=60")
    yield Claim.printed("VI.A", "d(1,W) without rule 1", "1.73", (1 - THETA) / (1 - best["r"]))
    yield Claim.printed("VI.A", "d_crit with rule 1", "0.93", first_rule.d_crit)
