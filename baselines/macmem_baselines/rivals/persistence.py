"""The best fixed transmit probability for a scenario, which is also called the persistence.

The model has N users. Each is on a given channel with the probability 1 / K, and under churn it is
present for only a share of the time. A collision still delivers a packet with the probability
`capture`. Where a channel carries several packets at once, N is that of `contending_users`.
"""

import math

from scipy.optimize import brentq, minimize_scalar

from macmem_baselines.durations import typical_durations
from macmem_baselines.reception import measure_reception
from macmem_env.scenarios.fields import Durations
from macmem_env.scenarios.graphs import adjacency_matrix
from macmem_env.scenarios.model import Scenario

_CAPACITY_MARGIN = 1.1  # what a network with full queues must carry, as a multiple of its load
_BEST_FOR_TWO_USERS = 0.5  # above which a collision only takes longer to resolve


def default_persistence(scenario: Scenario, *, sensing: bool = False) -> float:
    """`best_persistence`, or a higher probability that shortens the delay under a light load.

    That is the highest one at which the network would drain its queues even if all were full.
    """
    best = best_persistence(scenario, sensing=sensing)
    if scenario.arrival_rate is None or not _has_known_capacity(scenario):
        return best

    rates = scenario.arrival_rate
    highest_rate = max(rates) if isinstance(rates, tuple) else rates
    load_per_channel = highest_rate * scenario.n_users / scenario.n_channels
    p_acknowledged = (1 - scenario.packet_loss) * (1 - scenario.ack_loss)

    def spare_capacity(p: float) -> float:
        _, successes = _slot_shares(scenario, scenario.n_users, p, sensing=sensing)
        return successes * p_acknowledged - _CAPACITY_MARGIN * load_per_channel

    highest = max(best, _BEST_FOR_TWO_USERS)
    if spare_capacity(best) <= 0:
        return best
    if spare_capacity(highest) >= 0:
        return highest
    return float(brentq(spare_capacity, best, highest))


def best_persistence(scenario: Scenario, *, sensing: bool = False) -> float:
    """The probability with the highest throughput over time, if users always have a packet.

    With `sensing`, users transmit only after they have heard an idle slot.
    """
    return 1 / effective_users(scenario, sensing=sensing)


def effective_users(scenario: Scenario, *, sensing: bool = False) -> float:
    """The inverse of `best_persistence`. On the paper's channel, without sensing, it is N."""
    n_users = contending_users(scenario)
    if n_users == 1:
        return 1.0

    # This is the optimum in closed form for slots of equal length, without sensing.
    rivals = (n_users - 1) * (1 - scenario.capture)
    users = max((1 + rivals) * _share_on_channel(scenario), 1.0)
    if not (scenario.is_timed or sensing):
        return users

    durations = typical_durations(scenario) or Durations()

    def negative_throughput(log_users: float) -> float:
        idle, successes = _slot_shares(scenario, n_users, math.exp(-log_users), sensing=sensing)
        idle **= scenario.n_users / n_users  # a slot is short only if it is idle everywhere
        return float(-successes / durations.mean(idle, successes))

    bounds = (math.log(max(users / 10, 1)), math.log(users * 10_000))  # far to either side
    return math.exp(minimize_scalar(negative_throughput, bounds=bounds, method="bounded").x)


def contending_users(scenario: Scenario) -> float:
    """The number of users at one receiver for whom the same probability would be best.

    On a graph that is the mean size of a neighbourhood, which makes the shares proportionally fair.
    """
    if scenario.model_packets > 1:
        return 1 / measure_reception(scenario).best_probability
    if graph := scenario.conflict_graph:
        return 1 + float(graph.degrees.mean())
    return scenario.n_users


def _slot_shares(
    scenario: Scenario, n_users: float, p: float, *, sensing: bool
) -> tuple[float, float]:
    """The shares of a channel's slots that are idle, and that deliver a packet.

    Users who sense form clusters that hear each other. The formula is exact for equal clusters.
    """
    cluster_size = min(_users_heard(scenario), n_users) if sensing else n_users
    n_clusters = n_users / cluster_size
    p_on_channel = p * _share_on_channel(scenario)

    # In one cluster, nobody transmits or exactly one user does.
    p_none = (1 - p_on_channel) ** cluster_size
    p_one = cluster_size * p_on_channel * (1 - p_on_channel) ** (cluster_size - 1)
    if sensing:  # a silent slot follows each one in which somebody has transmitted
        slots_per_contest = 2 - p_none
        p_none = 1 / slots_per_contest
        p_one /= slots_per_contest

    idle = p_none**n_clusters
    alone = n_clusters * p_one * p_none ** (n_clusters - 1)
    collisions = 1 - idle - alone
    return idle, alone + scenario.capture * collisions


def _share_on_channel(scenario: Scenario) -> float:
    """The probability that a given user is present, and on a given channel."""
    present = 1.0
    if scenario.leave_rate:
        present = scenario.join_rate / (scenario.join_rate + scenario.leave_rate)
    return present / scenario.n_channels


def _users_heard(scenario: Scenario) -> float:
    """The mean number of users whom a user hears, with itself."""
    if scenario.hears is None:
        return scenario.n_users
    return 1 + float(adjacency_matrix(scenario.hears, scenario.n_users).sum(axis=1).mean())


def _has_known_capacity(scenario: Scenario) -> bool:
    """Whether the model accounts for all that decides the load and the delay."""
    left_out = (
        scenario.durations,
        scenario.occupancy,
        scenario.channel,
        scenario.traffic,
        scenario.dynamics,
        scenario.conflict_graph,
    )
    return all(field is None for field in left_out)
