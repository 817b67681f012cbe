"""The check on each user's share of a conflict graph.

There even the reference may starve a user, as at the centre of a star. Indices of the whole network
are then poor for every policy, and could hide that another user is starved too.
"""

from macmem_baselines.judging.checks import Check
from macmem_baselines.judging.criteria import Criteria
from macmem_baselines.judging.standings import safety_standing
from macmem_env.metrics.definitions import MetricDefinition
from macmem_env.metrics.intervals import Estimate
from macmem_env.metrics.result import Metrics

USER_SHARE = "user_share"

_LEAST_PART = 0.85  # of its share under the reference, which each user must keep
_GRAVITY = {"missed": 0, "open": 1, "holds": 2}


def share_checks(criteria: Criteria, metrics: Metrics, reference: Metrics) -> list[Check]:
    """The check of the user who fares worst, or none where the criteria have no such check.

    A user whom the reference favours need only keep that part of the mean share. The limits
    shrink for a policy that delivers less in all, since that is no matter of fairness.
    """
    if not criteria.judges_each_user:
        return []

    reference_shares = _success_rates(criteria, reference)
    mean_share = reference.sum_rate / len(reference_shares)
    part = _LEAST_PART
    if metrics.sum_rate < reference.sum_rate:
        part *= metrics.sum_rate / reference.sum_rate

    checks = []
    for user, share in enumerate(_success_rates(criteria, metrics)):
        usual = reference_shares[user]
        due = usual if usual.value < mean_share else Estimate.exactly(mean_share)
        limit = due.scaled(part)
        checks.append(
            Check(
                name=USER_SHARE,
                question="fair",
                figure=share,
                reference=usual.value,
                limit=limit.value,
                standing="open" if metrics.unsettled else safety_standing(1, share, limit),
                definition=_definition(user),
            )
        )
    return [min(checks, key=_how_well)]


def _success_rates(criteria: Criteria, metrics: Metrics) -> list[Estimate]:
    """Each user's successes in a normal slot."""
    return [
        Estimate(share, *interval).scaled(criteria.scenario.max_sum_rate)
        for share, interval in zip(metrics.shares, metrics.share_intervals, strict=True)
    ]


def _how_well(check: Check) -> tuple[int, float]:
    part = check.figure.value / check.limit if check.limit else 1 / _LEAST_PART
    return _GRAVITY[check.standing], part


def _definition(user: int) -> MetricDefinition:
    return MetricDefinition(
        key=USER_SHARE,
        kind="variant",
        topic="fairness",
        better="higher",
        unit="fraction",
        meaning="the fraction of normal slots in which a user succeeds",
        sentence=f"user {user} succeeds in {{}} of normal slots",
    )
