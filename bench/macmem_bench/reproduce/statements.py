"""The numbers in the text of the paper's Sections V and VI."""

from collections.abc import Iterator
from functools import partial

from macmem_baselines.paper.optimal import EPSILON
from macmem_bench.reproduce.claim import Claim
from macmem_bench.reproduce.section_five import N_USERS, THETA, Rows, optimum
from macmem_env.evaluation import evaluate

_UNREACHED_BOUND = 60  # collisions in a row, which practically never happen


def claims_in_text(sweeps: dict[str, Rows]) -> Iterator[Claim]:
    yield from _on_the_delay_limit(sweeps["eta"])
    yield from _on_the_number_of_users()
    yield from _on_the_fairness_level(sweeps["theta"])
    yield from _on_a_wrong_estimate(sweeps["estimated_users"])
    yield from _on_the_first_enhancement()


def _claims(section: str, setting: str, ours: dict[str, float], **stated: str) -> Iterator[Claim]:
    """A claim for each value that the paper has `stated` of an optimal design."""
    for key, printed in stated.items():
        yield Claim.printed(section, f"{setting}: {key}", printed, ours[key])


def _on_the_delay_limit(by_eta: Rows) -> Iterator[Claim]:
    claims = partial(_claims, "V.A")
    yield from claims(
        "no limit", optimum(), q="0.105", r="0.479", c_norm="0.804", t_c="2.44", d_crit="1.531"
    )
    max_eta = max(row["eta"] for row in by_eta if row["r"] == EPSILON)
    yield Claim.printed("V.A", "largest eta with r at its floor", "0.71", max_eta)
    yield from claims("eta=0.71", optimum(eta=0.71), c_norm="0.76")
    yield from claims("eta=1.53", optimum(eta=1.53), c_norm="0.80")


def _on_the_number_of_users() -> Iterator[Claim]:
    claims = partial(_claims, "V.B")
    yield from claims("N=3", optimum(n_users=3), q="0.34", r="0.49", d_crit="1.18", c_norm="0.82")
    yield from claims("N=50", optimum(n_users=50), q="0.02", r="0.48", d_crit="1.65", c_norm="0.80")
    yield from claims("N=3 eta=1", optimum(n_users=3, eta=1), q="0.34", r="0.40", c_norm="0.82")
    yield from claims("N=50 eta=1", optimum(n_users=50, eta=1), q="0.02", r="0.18", c_norm="0.78")


def _on_the_fairness_level(by_theta: Rows) -> Iterator[Claim]:
    yield from _claims("V.C", "theta=0.01", optimum(theta=0.01), d_crit="1.70")
    yield from _claims("V.C", "theta=0.99", optimum(theta=0.99), d_crit="1.02")
    max_theta = max(row["theta"] for row in by_theta if row["r"] == EPSILON)
    yield Claim.printed("V.C", "eta=0.8: largest theta with r at its floor", "0.04", max_theta)


def _on_a_wrong_estimate(by_estimate: Rows) -> Iterator[Claim]:
    unlimited = [row for row in by_estimate if row["eta"] > 1]
    best = max(unlimited, key=lambda row: row["c_norm"])["estimated_users"]
    yield Claim("V.D", "estimate with the highest c_norm", paper=N_USERS, ours=best, tolerance=0)

    inside_limit = [row for row in by_estimate if row["eta"] == 1 and row["d_crit"] <= 1]
    least = min(row["estimated_users"] for row in inside_limit)
    yield Claim("V.D", "least estimate that keeps eta=1", paper=N_USERS, ours=least, tolerance=0)


def _on_the_first_enhancement() -> Iterator[Claim]:
    best = optimum()
    yield Claim.printed("VI.A", "d(1,W) without rule 1", "1.73", (1 - THETA) / (1 - best["r"]))

    # A bound that is never reached leaves rule 2 out.
    rule_one_only = evaluate(f"enhanced:q={best['q']},r={best['r']},bound={_UNREACHED_BOUND}")
    yield Claim.printed("VI.A", "d_crit with rule 1", "0.93", rule_one_only.d_crit)
