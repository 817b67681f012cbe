"""The `own` reward, which each user earns for itself. `docs/environments.md` derives it."""

import math

import numpy as np

from macmem_env.channel.rewards import UNIT_DELAY_WEIGHT, share_smoothing, sharing_users
from macmem_env.channel.rules import are_rivals, is_taken
from macmem_env.channel.state import Batch, NetworkRef, network_at, tuning_of
from macmem_env.channel.winners import has_won
from macmem_env.runtime.jit import inline, kernel
from macmem_env.runtime.records import Bool, Byte, Index, Int32, Int64, Real, Record, RecordArray
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import LAST_TYPE_COLUMN, Array

# The penalties scale with the weights of a scenario, and have these sizes at its default ones.
_UNIT_FAIRNESS_WEIGHT = 3.6
_COLLISION_PENALTY = 1.5
_INTRUSION_PENALTY = 3.0
_OVERRUN_PENALTY = 1.0

_ROUNDING = 1e-9  # so that a streak of exactly 1 / theta slots is not too long


class _OwnRewardParams(Record):
    share_smoothing: Real  # the weight of one slot in a user's recent share
    full_share: Real  # the recent share at which a success earns nothing
    max_streak: Real
    overrun_penalty: Real  # for each success beyond `max_streak`
    intrusion_penalty: Real  # for a wrong action in a critical slot
    n_levels: Int64
    may_probe: Bool  # a failure on a channel that a primary user has is free


class OwnRewardState(Record):
    """What the own reward remembers of a user."""

    share: Real  # a moving average of its successes
    streak: Real  # its successes in a row so far

    # Of the current slot, if anyone is critical in it. A user counts among its own rivals.
    top_level: Byte  # the highest level of priority among its rivals, or 0
    top_level_served: Bool  # one of the rivals at that level has succeeded
    n_at_top_level: Int32


def own_reward_params(scenario: Scenario) -> Array:
    """The constants of the own reward, as an array with a record for each user."""
    streak = 1 / scenario.theta
    params = _OwnRewardParams.zeros(scenario.n_users)
    params["max_streak"] = streak * (1 + _ROUNDING)
    params["overrun_penalty"] = _OVERRUN_PENALTY * scenario.fairness_weight / _UNIT_FAIRNESS_WEIGHT
    params["intrusion_penalty"] = _INTRUSION_PENALTY * scenario.delay_weight / UNIT_DELAY_WEIGHT
    params["n_levels"] = scenario.priorities
    if scenario.is_opportunistic:
        params["overrun_penalty"] = 0
        params["may_probe"] = True

    sharing_by_user = sharing_users(scenario)
    for n_sharing in np.unique(sharing_by_user).tolist():
        smoothing = share_smoothing(scenario.theta, n_sharing)
        decay = 1 - smoothing
        full_share = (1 - decay ** (streak + 2)) / (1 - decay ** (n_sharing * (streak + 1)))
        if n_sharing == 1 and (scenario.max_sum_rate > 1 or scenario.is_opportunistic):
            full_share = math.inf  # such a user need not share a channel

        users = sharing_by_user == n_sharing
        params["share_smoothing"][users] = smoothing
        params["full_share"][users] = full_share
    return params


@kernel
def own_reward(
    reward_params: Array,
    batch: Batch,
    actions: Array,
    windows: Array,
    reward_states: Array,
    rewards: Array,
) -> None:
    """Compute each user's reward for the slot that has just been played.

    Args:
        reward_params: From `own_reward_params`.
        batch: The networks.
        actions: (B, N), those of that slot.
        windows: (B, N, width), the users' windows after it.
        reward_states: (B, N) of `OwnRewardState`, which are moved on.
        rewards: (B, N), for the result.
    """
    for b in range(len(actions)):
        net = network_at(batch, b)
        types = windows[b, :, LAST_TYPE_COLUMN]
        has_claims = _note_claims(net, types, reward_states[b])

        for u in range(len(types)):
            params: _OwnRewardParams = reward_params[u]
            state: OwnRewardState = reward_states[b, u]
            transmitted = actions[b, u] > 0
            if has_claims and state.top_level:
                level = 0 if net.users[u].held_back else types[u]
                rewards[b, u] = _critical_reward(params, level, transmitted, state)
                state.streak = 0
            else:
                rewards[b, u] = _normal_reward(params, net, u, transmitted, state)


@inline
def _note_claims(net: NetworkRef, types: Array, states: RecordArray[OwnRewardState]) -> bool:
    """Note each critical user with all its rivals, and return whether there is any.

    One who is held back claims nothing, since nobody can then delay its message.
    """
    has_claims = False
    for critical_user in range(len(types)):
        level = types[critical_user]
        if level == 0 or net.users[critical_user].held_back:
            continue
        if not has_claims:
            has_claims = True
            for u in range(len(types)):
                states[u].top_level = 0

        served = has_won(net, critical_user)
        for u in range(len(types)):
            if are_rivals(net, critical_user, u):
                _note_claim(states[u], level, served)
    return has_claims


@inline
def _note_claim(state: OwnRewardState, level: int, served: bool) -> None:
    if state.top_level == 0 or level < state.top_level:
        state.top_level = level
        state.n_at_top_level = 0
        state.top_level_served = False
    if level == state.top_level:
        state.n_at_top_level += 1
        state.top_level_served |= served


@inline
def _critical_reward(
    params: _OwnRewardParams, level: int, transmitted: bool, state: OwnRewardState
) -> float:
    """The reward of a user with a critical rival. `level` is that of its own claim, or 0."""
    if level != state.top_level:  # it must give way
        at_fault = transmitted
    elif state.n_at_top_level == 1:  # it must send
        at_fault = not transmitted
    else:  # it or one of its peers must get through
        at_fault = not state.top_level_served
    penalty = params.intrusion_penalty * (params.n_levels + 1 - state.top_level)
    return -penalty * at_fault


@inline
def _normal_reward(
    params: _OwnRewardParams, net: NetworkRef, u: Index, transmitted: bool, state: OwnRewardState
) -> float:
    """The reward of a user without a critical rival. This moves its `state` on."""
    if has_won(net, u):
        state.share += params.share_smoothing * (1 - state.share)
        state.streak += 1
        overrun = min(max(state.streak - params.max_streak, 0.0), 1.0)
        return 1 - state.share / params.full_share - params.overrun_penalty * overrun

    held_the_channel = state.streak > 0  # then a collision is not its fault
    probed = params.may_probe and is_taken(net, tuning_of(net, u))
    state.share -= params.share_smoothing * state.share
    state.streak = 0
    at_fault = transmitted and not held_the_channel and not probed
    return -_COLLISION_PENALTY * at_fault
