"""The part of the verdict that rests on the long-run metrics, for tests of its rules."""

from macmem_baselines.judging.checks import PAPER_AIM, long_run_checks
from macmem_baselines.judging.verdict import verdict_of


def judge(metrics, reference, *, live=None, live_reference=None, theta=None):
    checks = list(long_run_checks(metrics, reference, theta, PAPER_AIM))
    unsettled = metrics.unsettled
    if live is not None:
        checks += long_run_checks(live, live_reference, theta, PAPER_AIM, live=True)
        unsettled = unsettled or live.unsettled
    return verdict_of(tuple(checks), PAPER_AIM, unsettled=unsettled, disturbances={})
