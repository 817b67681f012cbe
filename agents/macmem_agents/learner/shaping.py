"""The learner's shaped rewards, its critic's inputs, and its actor's auxiliary targets.

All three may use what no user can observe. The policy reads none of them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from macmem_env.runtime.jit import inline, kernel
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.lstm import Rollout
from macmem_env.symbols import MAX_LEVELS, Array

# The columns of the two arrays, which all describe the user's own channel. A user's seniority is
# its wait as a fraction of the longest wait.
CRITIC_INPUTS = (
    "others send",
    "two others send",
    "another is critical",
    "seniority",
    "size",
    "wait",
    "streak",
    "price",
)
AUXILIARY_TARGETS = ("others send", "another is critical", "seniority", "size")

# The entries of the tallies: slots that critical users lost, critical messages, successes that
# continued a streak, normal slots that followed a success, successes, and normal slots.
TALLIES = range(6)
LOST, MESSAGES, REPEATS, FOLLOWED, SUCCESSES, NORMAL = TALLIES

# The columns of `user_stats`, which carry over between rollouts: the slots since the user's last
# normal success, its streak, its traffic type in the last slot, and the slots its message has lost.
_USER_COLUMNS = range(4)
_WAIT, _STREAK, _LAST_TYPE, _DELAY = _USER_COLUMNS

# The columns of `channel_stats`, which are for one slot. The first four count users.
_CHANNEL_COLUMNS = range(6)
_N_READY, _N_SENDING, _N_CRITICAL, _N_NEW_MESSAGES, _TOP_LEVEL, _LONGEST_WAIT = _CHANNEL_COLUMNS

_COLLISION_FACTOR = 1.75  # in a crowd, users would otherwise contend too eagerly
_LONG_STREAK_PENALTY = 3.0
_LATENESS_PENALTY = 0.4
_MAX_LATENESS = 3.0  # multiples of `long_delay`
_OVERDUE_BONUS = 3.0  # for each round of waiting after the first
_MAX_OVERDUE_ROUNDS = 3.0
# A hop earns this for each user that it leaves behind, and costs it for each user that it joins. A
# hop mostly collides, and its gain lies rounds ahead, so users would keep their first uneven split.
_BALANCE_BONUS = 8.0

# The scales of the critic's inputs.
_MAX_LOG_USERS = 4.3  # on one channel, "size" is log N as a fraction of this
_SIZE_PER_EXTRA_USER = 0.25  # on several, it is 0.5 plus this for each user beyond an even split
_MAX_WAIT_ROUNDS = 4.0
_MAX_RELATIVE_STREAK = 2.0


class ShapingParams(NamedTuple):
    """How the scenario's individual reward is shaped."""

    fair_streak: float  # 1 / theta
    max_streak: float  # successes beyond it are penalised
    delay_price: float  # the factor on penalties in critical slots
    long_delay: float  # slots, the unit of a message's lateness
    reward_scale: float = 0.0  # unless 0, rewards are multiplied by it, in place of the shaping
    seniority_weight: float = 1.5
    neutral_seniority: float = 0.6  # a turn that starts at it earns no bonus and no penalty
    idle_penalty: float = 0.0  # for a user who waits while its channel is idle


class ShapedRollout(NamedTuple):
    """What shaping makes of a rollout. The agents are those of all networks."""

    rewards: Array  # (slots, agents)
    critic_inputs: Array  # (slots, agents, CRITIC_INPUTS)
    auxiliary_targets: Array  # (slots, agents, AUXILIARY_TARGETS)
    tallies: Array  # (TALLIES,)


class _NetworkSlot(NamedTuple):
    """One slot of one network in a `Rollout`, by user."""

    types: Array
    ready: Array
    tunings: Array
    choices: Array
    actions: Array
    rewards: Array
    won: Array


def initial_user_stats(scenario: Scenario, n_networks: int) -> Array:
    """The `user_stats` at the start of an episode, of shape (networks, users, columns)."""
    return np.zeros((n_networks, scenario.n_users, len(_USER_COLUMNS)), np.float32)


def shape_rewards(
    rollout: Rollout, user_stats: Array, params: ShapingParams, n_channels: int
) -> ShapedRollout:
    """Shape a rollout, and update `user_stats` in place to the end of it."""
    n_slots, n_agents = rollout.codes.shape
    shaped = ShapedRollout(
        rewards=np.empty((n_slots, n_agents), np.float32),
        critic_inputs=np.empty((n_slots, n_agents, len(CRITIC_INPUTS)), np.float32),
        auxiliary_targets=np.empty((n_slots, n_agents, len(AUXILIARY_TARGETS)), np.float32),
        tallies=np.zeros(len(TALLIES)),
    )
    channel_stats = np.zeros((n_channels, len(_CHANNEL_COLUMNS)))
    float_params = ShapingParams._make(map(float, params))  # so that the kernel compiles only once
    _shape_rollout(rollout, user_stats, float_params, channel_stats, shaped)
    return shaped


@kernel
def _shape_rollout(
    rollout: Rollout,
    all_user_stats: Array,
    params: ShapingParams,
    channel_stats: Array,
    shaped: ShapedRollout,
) -> None:
    """Fill in `shaped`. `channel_stats` is scratch space, of shape (channels, columns)."""
    n_slots, n_networks, n_users = rollout.types.shape
    n_agents = rollout.codes.shape[1] // n_networks
    n_channels = len(channel_stats)
    users_per_channel = max(n_users / n_channels, 1.0)
    round_slots = users_per_channel * (params.fair_streak + 1)
    log_price = math.log(1 + params.delay_price) / 2
    size = min(math.log(n_users) / _MAX_LOG_USERS, 1.0)

    for t in range(n_slots):
        for network in range(n_networks):
            slot = _slot_of(rollout, t, network)
            user_stats = all_user_stats[network]
            any_critical = _count_channels(slot, user_stats, channel_stats)

            for user in range(n_agents):
                agent = network * n_agents + user
                stats = channel_stats[_channel_of(slot, user)]
                wait = user_stats[user, _WAIT]
                seniority = min((wait + 1) / (stats[_LONGEST_WAIT] + 1), 1.0)
                rounds_waited = wait / round_slots
                shaped.rewards[t, agent] = _shaped_reward(
                    slot, user, user_stats[user], channel_stats, params, rounds_waited, seniority
                )

                if n_channels > 1:
                    extra_users = stats[_N_READY] - users_per_channel
                    size = _clip(0.5 + _SIZE_PER_EXTRA_USER * extra_users, 0.0, 1.0)
                other_senders = stats[_N_SENDING] - int(slot.actions[user] > 0)
                claims_channel = slot.types[user] > 0 and not _is_held_back(slot, user)
                other_critical = stats[_N_CRITICAL] - int(claims_channel)
                others_send = 1.0 if other_senders > 0 else 0.0
                another_is_critical = 1.0 if other_critical > 0 else 0.0
                critic_inputs = (
                    others_send,
                    1.0 if other_senders > 1 else 0.0,
                    another_is_critical,
                    seniority,
                    size,
                    min(rounds_waited, _MAX_WAIT_ROUNDS) / 2,
                    min(user_stats[user, _STREAK] / params.fair_streak, _MAX_RELATIVE_STREAK),
                    log_price if stats[_N_CRITICAL] > 0 else 0.0,
                )
                auxiliary_targets = (others_send, another_is_critical, seniority, size)
                _store(shaped.critic_inputs[t, agent], critic_inputs)
                _store(shaped.auxiliary_targets[t, agent], auxiliary_targets)

            if not any_critical:
                shaped.tallies[NORMAL] += n_channels
            for user in range(n_users):
                _tally_user(slot, user, user_stats[user], any_critical, shaped.tallies)
                _update_user(slot, user, user_stats[user], channel_stats)


@inline
def _slot_of(rollout: Rollout, t: int, network: int) -> _NetworkSlot:
    return _NetworkSlot(
        types=rollout.types[t, network],
        ready=rollout.ready[t, network],
        tunings=rollout.tunings[t, network],
        choices=rollout.choices[t, network],
        actions=rollout.actions[t, network],
        rewards=rollout.rewards[t, network],
        won=rollout.won[t, network],
    )


@inline
def _channel_of(slot: _NetworkSlot, user: Any) -> Any:
    """The channel on which a user sends, or else listens. An unsigned index is quicker."""
    action = slot.actions[user]
    return np.uint8(action - 1 if action else slot.tunings[user])


@inline
def _is_held_back(slot: _NetworkSlot, user: Any) -> bool:
    return slot.choices[user] > slot.actions[user]


@inline
def _starts_message(traffic_type: Any, last_type: Any) -> bool:
    return (traffic_type > 0) & (traffic_type != last_type)


@inline
def _count_channels(slot: _NetworkSlot, user_stats: Array, channel_stats: Array) -> bool:
    """Fill in `channel_stats` for a slot, and return whether any user is critical."""
    channel_stats[:] = 0
    channel_stats[:, _TOP_LEVEL] = MAX_LEVELS
    any_critical = False
    for user in range(np.uint64(len(slot.types))):
        stats = channel_stats[_channel_of(slot, user)]
        stats[_N_SENDING] += slot.actions[user] > 0
        if slot.ready[user]:
            stats[_N_READY] += 1
            stats[_LONGEST_WAIT] = max(stats[_LONGEST_WAIT], user_stats[user, _WAIT])

        level = slot.types[user]
        any_critical |= level > 0
        if level > 0 and not _is_held_back(slot, user):  # for then nobody can delay its message
            stats[_N_CRITICAL] += 1
            stats[_N_NEW_MESSAGES] += _starts_message(level, user_stats[user, _LAST_TYPE])
            stats[_TOP_LEVEL] = min(stats[_TOP_LEVEL], level)
    return any_critical


@inline
def _shaped_reward(
    slot: _NetworkSlot,
    user: int,
    user_stats: Array,
    channel_stats: Array,
    params: ShapingParams,
    rounds_waited: float,
    seniority: float,
) -> float:
    """One user's reward for one slot. `user_stats` is that user's alone."""
    channel = _channel_of(slot, user)
    stats = channel_stats[channel]
    traffic_type = slot.types[user]
    hopped = channel != slot.tunings[user]
    won = slot.won[user]

    reward = slot.rewards[user]
    if params.reward_scale:
        reward *= params.reward_scale
    elif stats[_N_CRITICAL]:
        own_new_messages = int(_starts_message(traffic_type, user_stats[_LAST_TYPE]))
        if stats[_N_NEW_MESSAGES] > own_new_messages and not hopped:
            reward = 0.0  # nobody can know of another user's message in its first slot
        else:
            reward *= params.delay_price
        if traffic_type == stats[_TOP_LEVEL] and not won:
            reward -= _lateness_penalty(params, user_stats[_DELAY])
    elif won:
        reward += _success_bonus(params, user_stats[_STREAK], rounds_waited, seniority)
    elif stats[_N_SENDING]:
        reward *= _COLLISION_FACTOR
    elif slot.ready[user]:
        reward -= params.idle_penalty

    if hopped:
        left_behind = channel_stats[slot.tunings[user], _N_READY]
        joined = stats[_N_READY] - 1
        balance_gain = left_behind - joined
        if traffic_type > 0:  # a critical user gains nothing, or it would interrupt its message
            balance_gain = min(balance_gain, 0.0)
        reward += _BALANCE_BONUS * balance_gain
    return reward


@inline
def _success_bonus(
    params: ShapingParams, streak: float, rounds_waited: float, seniority: float
) -> float:
    """What a normal success earns besides its reward.

    A turn is worth more to a user who is next in line, and more still to one who is overdue. A
    later success of a streak is penalised once the streak is too long.
    """
    if streak > 0:
        return -_LONG_STREAK_PENALTY * _clip(streak + 1 - params.max_streak, 0.0, 1.0)
    seniority_bonus = params.seniority_weight * (seniority - params.neutral_seniority)
    rounds_overdue = _clip(rounds_waited - 1, 0.0, _MAX_OVERDUE_ROUNDS)
    return seniority_bonus + _OVERDUE_BONUS * rounds_overdue


@inline
def _lateness_penalty(params: ShapingParams, delay: float) -> float:
    """The cost of a lost slot. Without it, a message would wait for another of any length."""
    lateness = min(delay / params.long_delay, _MAX_LATENESS)
    return _LATENESS_PENALTY * params.delay_price * lateness**2


@inline
def _tally_user(
    slot: _NetworkSlot, user: int, user_stats: Array, any_critical: bool, tallies: Array
) -> None:
    """Add one user's slot to the tallies. `any_critical` is about all channels."""
    won = slot.won[user]
    if slot.types[user] > 0:
        tallies[LOST] += not won
        tallies[MESSAGES] += _starts_message(slot.types[user], user_stats[_LAST_TYPE])
    if any_critical:
        return
    if user_stats[_STREAK] > 0:
        tallies[FOLLOWED] += 1
        tallies[REPEATS] += won
    if won:
        tallies[SUCCESSES] += 1


@inline
def _update_user(slot: _NetworkSlot, user: int, user_stats: Array, channel_stats: Array) -> None:
    """Move one user's stats past a slot."""
    channel = _channel_of(slot, user)
    won = slot.won[user]
    is_normal_slot = channel_stats[channel, _N_CRITICAL] == 0

    if won and is_normal_slot:
        user_stats[_WAIT] = 0
        user_stats[_STREAK] += 1
    else:
        user_stats[_STREAK] = 0
        if is_normal_slot and slot.ready[user]:
            user_stats[_WAIT] += 1

    if slot.types[user] == 0:
        user_stats[_DELAY] = 0
    elif not won:
        user_stats[_DELAY] += 1
    user_stats[_LAST_TYPE] = slot.types[user]


@inline
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inline
def _store(vector: Array, values: Any) -> None:
    """Copy a tuple of floats into an array."""
    for index in range(len(values)):
        vector[index] = values[index]
