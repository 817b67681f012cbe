"""Rivals that transmit with a fixed probability."""

import numpy as np
from scipy.optimize import minimize_scalar

from macmem_env.files.validation import Count, Probability
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import IDLE, SUCCESS


def best_persistence(scenario: Scenario, sensing: bool = False) -> float:
    """The probability with the highest throughput over time: K / N for slots of equal length.
    With `sensing`, every transmission is followed by an idle slot."""
    n = scenario.users_per_channel
    durations = scenario.durations
    if durations is None or n == 1:
        return 1 / n

    def time_per_success(log_p: float) -> float:
        p = np.exp(log_p)
        idle = (1 - p) ** n
        success = n * p * (1 - p) ** (n - 1)
        return (durations.mean(idle, success) + sensing * (1 - idle) * durations.idle) / success

    bounds = np.log([1e-4 / n, min(10 / n, 0.99)])
    return float(np.exp(minimize_scalar(time_per_success, bounds=bounds, method="bounded").x))


def aloha(scenario: Scenario, p: Probability | None = None) -> Protocol:
    """slotted Aloha, with no priority"""
    p = best_persistence(scenario) if p is None else p
    return _memoryless("aloha", p, p, scenario)


def priority_aloha(
    scenario: Scenario, p: Probability | None = None, critical: Probability = 1.0
) -> Protocol:
    """slotted Aloha in which a critical user always transmits"""
    p = best_persistence(scenario) if p is None else p
    return _memoryless("priority-aloha", p, critical, scenario)


def csma(scenario: Scenario, p: Probability | None = None) -> Protocol:
    """p-persistent CSMA: transmit only after an idle slot"""
    chance = best_persistence(scenario, sensing=True) if p is None else p
    return build_protocol(
        "csma",
        "idle",
        lambda state, _: chance if state == "idle" else 0.0,
        lambda _state, _critical, heard: "idle" if heard == IDLE else "busy",
    )


def threshold_aloha(
    scenario: Scenario, threshold: Count | None = None, p: Probability | None = None
) -> Protocol:
    """slotted Aloha in which a user rests after a success until its age is 2.2 N"""
    n_users = scenario.n_users
    oldest = threshold or round(2.2 * n_users)
    # The optimum for large N is 4.69 / N, but a finite network then jams sooner or later.
    load = min(1.2 + 0.6 * np.log(n_users), 4.4)
    chance = min(load / n_users, 1.0) if p is None else p
    # All at once they would jam each other, so a user's first packet goes with a small chance.
    first = min(0.5 / n_users, chance)
    return build_protocol(
        "threshold-aloha",
        0,
        lambda age, _: first if age == 0 else chance * (age == oldest),
        lambda age, _, heard: 1 if heard == SUCCESS else age and min(age + 1, oldest),
        label=lambda age: f"age {age}" if age else "starting",
    )


def _memoryless(name: str, normal: float, critical: float, scenario: Scenario) -> Protocol:
    """Each packet goes on a channel drawn afresh."""
    hops = np.full((1, 2, scenario.n_channels), 1 / scenario.n_channels)
    return Protocol(
        [[normal, critical]], np.zeros((1, 2, 4)), states=["always"], name=name, hops=hops
    )
