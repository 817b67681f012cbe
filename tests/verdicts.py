"""The part of the verdict that rests on the long-run metrics, for tests of its rules."""

from macmem_baselines.judging.checks import LIVE, long_run_checks
from macmem_baselines.judging.verdict import verdict_of


def judge(metrics, reference, *, live=None, live_reference=None, theta=None):
    checks = [*long_run_checks(metrics, reference, theta, "c_norm")]
    if live is not None:
        checks += long_run_checks(live, live_reference, theta, "c_norm", LIVE)
    unsettled = metrics.unsettled or (live is not None and live.unsettled)
    return verdict_of(tuple(checks), "c_norm", unsettled, {})
