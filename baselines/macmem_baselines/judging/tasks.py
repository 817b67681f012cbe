"""The tasks of the suite. A released version never changes: other tasks make a new one."""

from macmem_env.scenarios.loading import load_scenario
from macmem_env.scenarios.model import Scenario

VERSION = 1
_VARIANTS = ("SensingError-v0", "PacketLoss-v0", "Capture-v0", "Churn-v0", "TwoCritical-v0")
SHORT_NAMES = ("N=3", "N=10", "N=50", "sense", "loss", "capt", "churn", "two")  # in tables


def suite_tasks() -> dict[str, Scenario]:
    """The scenario of each task, in the order of `SHORT_NAMES`."""
    plain = {f"users-{n_users}": Scenario(n_users=n_users) for n_users in (3, 10, 50)}
    return plain | {variant: load_scenario(variant) for variant in _VARIANTS}
