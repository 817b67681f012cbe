"""From a scenario to the records of its networks."""

import numpy as np

from macmem_env.channel.rewards import set_share_terms
from macmem_env.channel.state import (
    DELAY_BINS,
    FEW_CHANNELS,
    HEARING_WORDS,
    Batch,
    ChannelState,
    NetworkState,
    Params,
    UserParams,
    UserState,
    VariantState,
)
from macmem_env.errors import MacMemError
from macmem_env.scenarios.coverage import PLAIN_SLOT
from macmem_env.scenarios.hearing import MAX_HEARING_USERS, hearing_matrix
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FEEDBACK_OF_EVENT, Array

MAX_BATCH_CELLS = 2**28


def make_batch(scenario: Scenario, n_networks: int, width: int = 0) -> Batch:
    """Blank records, beside which each user will have `width` more numbers."""
    rules = make_params(scenario)
    shape = (n_networks, scenario.n_users)
    places = scenario.queue_size if rules["aged"][0] else 0
    cells = shape[1] * (width + places + UserState.dtype.itemsize // 8) + 4 * (
        scenario.n_channels - 1
    )
    if n_networks * cells > MAX_BATCH_CELLS:
        raise MacMemError(f"{n_networks} networks of {scenario.n_users} users are too many")
    words = HEARING_WORDS * (scenario.hears is not None)
    timed_channels = scenario.n_channels if scenario.durations and scenario.n_channels > 1 else 0
    return Batch(
        params=rules,
        user_params=_user_params(scenario),
        length_cdf=np.cumsum(scenario.message_length.probabilities),
        delays=np.zeros(DELAY_BINS, np.int64),
        trace=scenario.occupancy.taken_rows() if scenario.occupancy else np.zeros(0, np.uint64),
        static_channels=(0,)
        * min(scenario.n_channels, FEW_CHANNELS + 1)
        * (scenario.n_channels > 1),
        networks=NetworkState.zeros(n_networks),
        variant_states=VariantState.zeros(n_networks),
        channels=ChannelState.zeros(n_networks, scenario.n_channels),
        users=UserState.zeros(*shape),
        tunings=np.zeros(shape, np.uint8),
        arrival_times=np.zeros((*shape, places), np.int64),
        listeners=np.zeros((n_networks, scenario.n_channels, words), np.uint64),
        channel_times=np.zeros((n_networks, timed_channels, 2)),
    )


def make_params(scenario: Scenario) -> Array:
    rules = Params.zeros(1)
    for name in set(Params.dtype.names or ()) & Scenario.model_fields.keys():
        rules[name] = getattr(scenario, name) or 0
    rules["capacity"] = min(scenario.most_events * scenario.alarm_size, scenario.n_users)
    if scenario.traffic is None:
        rules["event_rates"][0, : scenario.priorities] = scenario.level_rates
    rules["mean_length"] = scenario.message_length.geometric or 0
    rules["fair_wait"] = scenario.fair_wait
    rules["users_per_channel"] = scenario.users_per_channel
    rules["heard"] = FEEDBACK_OF_EVENT[scenario.alphabet]
    rules["plain"] = PLAIN_SLOT.covers(scenario)
    lone = scenario.most_critical == 1 == scenario.priorities
    rules["lone_events"] = lone and not scenario.round_slots
    rules["queued"] = scenario.arrival_rate is not None
    rules["aged"] = bool(scenario.packet_deadline or scenario.observe_queue)
    rules["intermittent"] = scenario.arrival_rate is not None or scenario.leave_rate > 0
    rules["hidden"] = scenario.hears is not None
    rules["fair_reward"] = scenario.reward == "fair"
    if scenario.reward == "share":
        set_share_terms(rules, scenario)
    if durations := scenario.durations:
        rules["slot_lengths"] = durations.idle, durations.success, durations.collision
    if scenario.occupancy:
        rules["occupied"] = True
        rules["staying"][0, : scenario.n_channels] = scenario.occupancy.staying(scenario.n_channels)
    return rules


def _user_params(scenario: Scenario) -> Array:
    user_params = UserParams.zeros(scenario.n_users)
    rate = np.asarray(scenario.arrival_rate or 0.0)
    burst = scenario.burst_length
    user_params["arrival"] = rate[..., None]
    if burst:  # a chain of two states, which spends `rate` of its time in bursts of that length
        user_params["arrival"][:, 0] = rate / (burst * (1 - rate))
        user_params["arrival"][:, 1] = 1 - 1 / burst
    if scenario.hears is not None:
        bits = np.zeros((scenario.n_users, MAX_HEARING_USERS), np.bool_)
        bits[:, : scenario.n_users] = hearing_matrix(scenario.hears, scenario.n_users).T
        user_params["heard_by"] = np.packbits(bits, axis=1, bitorder="little").view("<u8")
    return user_params
