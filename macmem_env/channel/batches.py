"""From a scenario to the records of its networks."""

import math

import numpy as np

from macmem_env.channel.bit_sets import as_words
from macmem_env.channel.rewards import set_share_reward_params
from macmem_env.channel.state import (
    DELAY_BINS,
    FEW_CHANNELS,
    N_USER_SETS,
    Batch,
    ChannelState,
    Kind,
    NetworkState,
    Params,
    UserParams,
    UserState,
    UserTime,
    VariantState,
    Winner,
)
from macmem_env.errors import MacMemError
from macmem_env.runtime.records import aligned_zeros
from macmem_env.scenarios.coverage import PLAIN_SLOT
from macmem_env.scenarios.dynamics import count_columns, defines
from macmem_env.scenarios.graphs import adjacency_matrix
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FEEDBACK_OF_EVENT, Array

MAX_BATCH_CELLS = 2**28  # numbers of 8 bytes, and so about 2 GB
_CELLS_PER_USER = UserState.dtype.itemsize // 8
_CELLS_PER_TIMED_USER = UserTime.dtype.itemsize // 8
_CELLS_PER_FURTHER_CHANNEL = 4


def make_batch(scenario: Scenario, n_networks: int, observation_width: int = 0) -> Batch:
    """Allocate zeroed records for some networks, or refuse if they would take too much memory.

    Args:
        scenario: The scenario of every network.
        n_networks: B.
        observation_width: How many more numbers the caller will keep for each user.
    """
    n_users = scenario.n_users
    n_channels = scenario.n_channels
    params = make_params(scenario)

    # An array that the scenario does not need has an axis of length 0.
    ring_size = scenario.queue_size if params["keeps_arrival_times"][0] else 0
    graphs = _make_graphs(scenario)
    n_words = graphs.shape[2]
    max_winners = n_users if scenario.has_several_packets else 0
    timed_channels = n_channels if scenario.is_timed else 0
    timed_users = n_users if scenario.is_timed else 0

    cells = n_users * (observation_width + ring_size + _CELLS_PER_USER)
    cells += timed_users * _CELLS_PER_TIMED_USER
    cells += _CELLS_PER_FURTHER_CHANNEL * (n_channels - 1)
    cells += n_channels * N_USER_SETS * n_words + max_winners
    if n_networks * cells > MAX_BATCH_CELLS:
        raise MacMemError(f"{n_networks} networks of {n_users} users are too many")

    has_deliver = any(defines(model, "deliver") for model in scenario.models)
    kind = Kind.of(
        plain=PLAIN_SLOT.covers(scenario) and not has_deliver,
        channels=min(n_channels, FEW_CHANNELS + 1),
        graph_words=min(n_words, 2),
        several_packets=scenario.has_several_packets,
        timed=scenario.is_timed,
        share_reward=scenario.reward == "share",
    )
    return Batch(
        params=params,
        user_params=_make_user_params(scenario, graphs),
        graphs=graphs,
        graphs_by_byte=_unions_by_byte(graphs),
        length_cdf=np.cumsum(scenario.message_length.probabilities),
        delays=np.zeros(DELAY_BINS, np.int64),
        trace=scenario.occupancy.taken_rows() if scenario.occupancy else np.zeros(0, np.uint64),
        kind=kind,
        networks=NetworkState.zeros(n_networks),
        variant_states=VariantState.zeros(n_networks),
        channels=ChannelState.zeros(n_networks, n_channels),
        users=UserState.zeros(n_networks, n_users),
        tunings=np.zeros((n_networks, n_users), np.uint8),
        arrival_times=np.zeros((n_networks, n_users, ring_size), np.int64),
        user_sets=aligned_zeros((n_networks, n_channels, N_USER_SETS, n_words), np.uint64),
        winners=Winner.zeros(n_networks, max_winners),
        channel_times=np.zeros((n_networks, timed_channels, 2)),
        user_times=UserTime.zeros(n_networks, timed_users),
        model_counts=np.zeros((n_networks, len(count_columns(scenario.models)))),
    )


def make_params(scenario: Scenario) -> Array:
    """The scenario as an array of one `Params` record."""
    params = Params.zeros(1)
    for name in set(Params.dtype.names or ()) & Scenario.model_fields.keys():
        params[name] = getattr(scenario, name) or 0

    # Critical traffic
    params["capacity"] = min(scenario.max_events * scenario.alarm_size, scenario.n_users)
    if scenario.traffic is None:
        params["event_rates"][0, : scenario.priorities] = scenario.level_rates
    params["mean_length"] = scenario.message_length.geometric or 0
    params["one_event_at_a_time"] = (
        scenario.most_critical == 1 and scenario.priorities == 1 and not scenario.round_slots
    )

    # Normal traffic
    queued = scenario.arrival_rate is not None
    params["queued"] = queued
    params["keeps_arrival_times"] = queued and bool(
        scenario.packet_deadline or scenario.observe_queue or scenario.custom_code()
    )
    params["intermittent"] = queued or scenario.leave_rate > 0

    # The channel
    params["heard"] = FEEDBACK_OF_EVENT[scenario.alphabet]
    params["hears_neighbours"] = scenario.hears is None
    params["most_packets"] = scenario.most_packets
    params["model_sets_length"] = scenario.model_sets_durations
    durations = scenario.durations
    if durations:
        params["slot_durations"] = (durations.idle, durations.success, durations.collision)
    if scenario.occupancy:
        n_channels = scenario.n_channels
        params["has_primary_users"] = True
        params["stay_probabilities"][0, :n_channels] = scenario.occupancy.stay_probabilities(
            n_channels
        )

    # The reward
    params["fair_wait"] = scenario.fair_wait
    params["users_per_channel"] = scenario.users_per_channel
    params["fair_reward"] = scenario.reward == "fair"
    if scenario.reward == "share":
        set_share_reward_params(params, scenario)
    return params


def _make_graphs(scenario: Scenario) -> Array:
    """The array `Batch.graphs`."""
    n_users = scenario.n_users
    if scenario.hears is None and not scenario.has_several_packets:
        return np.zeros((2, 0, 0), np.uint64)

    graph = scenario.conflict_graph
    conflicts = graph.matrix if graph else ~np.eye(n_users, dtype=np.bool_)
    hears = conflicts if scenario.hears is None else adjacency_matrix(scenario.hears, n_users)
    if not scenario.has_several_packets:  # one receiver counts senders, and needs no such graph
        conflicts = np.zeros_like(conflicts)
    return as_words(np.stack([conflicts, hears.T]))


def _unions_by_byte(graphs: Array) -> Array:
    """The array `Batch.graphs_by_byte`."""
    _, n_users, n_words = graphs.shape
    if n_words != 1:
        return np.zeros((2, 0, 256), np.uint64)

    unions = np.zeros((2, math.ceil(n_users / 8), 256), np.uint64)
    subsets = np.arange(256)
    for user in range(n_users):
        byte, bit = divmod(user, 8)
        unions[:, byte, subsets >> bit & 1 == 1] |= graphs[:, user]
    return unions


def _make_user_params(scenario: Scenario, graphs: Array) -> Array:
    n_users = scenario.n_users
    user_params = UserParams.zeros(n_users)

    rate = np.asarray(scenario.arrival_rate or 0.0)
    burst_length = scenario.burst_length
    if burst_length:  # a chain of two states, which spends `rate` of its time in such bursts
        user_params["arrival"][:, 0] = rate / (burst_length * (1 - rate))
        user_params["arrival"][:, 1] = 1 - 1 / burst_length
    else:
        user_params["arrival"] = rate[..., None]

    if graph := scenario.conflict_graph:
        user_params["is_isolated"] = graph.degrees == 0
    if graphs.size:
        is_used = graphs.any(axis=0)  # (users, words)
        user_params["first_word"] = is_used.argmax(axis=1)
        user_params["stop_word"] = (is_used * np.arange(1, is_used.shape[1] + 1)).max(axis=1)
    return user_params
