"""The best that one free node can do among TDMA and Aloha nodes, as in the DLMA benchmark."""

import math

import numpy as np

from macmem_baselines.rivals.centralised import Turns
from macmem_env.errors import MacMemError
from macmem_env.policies.protocol import is_protocol
from macmem_env.policies.runner import teams_of
from macmem_env.scenarios.loading import ScenarioLike, load_scenario

_LONGEST_PERIOD = 10**6


def coexistence_optimum(scenario: ScenarioLike) -> float:
    """The highest `c_norm` that the one agent of a scenario can bring about.

    It stays out of TDMA slots. In each other slot it transmits if the Aloha nodes are more likely
    to be all silent than to have exactly one sender.

    Args:
        scenario: A plain channel with one agent, and groups that run `tdma` or `aloha`.
    """
    setting = load_scenario(scenario)
    if setting.n_agents != 1 or setting.departures() != ["groups"]:
        raise MacMemError("the optimum is known for one agent among groups, on the plain channel")
    silent = 1.0
    one = 0.0
    schedules = []
    for team in teams_of(setting):
        policy = team.policy
        if isinstance(policy, Turns) and not policy.priority:
            schedules.append((policy, team.size))
        elif is_protocol(policy) and len(policy.transmit) == 1:
            for p in [float(policy.transmit[0, 0])] * team.size:
                silent, one = silent * (1 - p), one * (1 - p) + silent * p
        else:
            raise MacMemError(f"the optimum is known among tdma and aloha, not {policy.name}")
    period = math.lcm(*(policy.frame or setting.n_users for policy, _ in schedules))
    if period > _LONGEST_PERIOD:
        raise MacMemError(f"the frames' period is over the limit of {_LONGEST_PERIOD:,} slots")
    times = np.arange(period)
    senders = sum(
        (np.isin(rule.owners(times, n)[:, 0], range(n)) for rule, n in schedules), 0 * times
    )
    return float(np.select([senders == 0, senders == 1], [max(silent, one), silent]).mean())
