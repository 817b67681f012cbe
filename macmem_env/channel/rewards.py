"""The rewards that a network has one of: `fair`, `throughput`, and a single agent's `share`.

They are computed before the slot's critical messages are moved on. `docs/environments.md` gives
their formulas, and `own_reward.py` has the reward that differs from user to user.
"""

import math

import numpy as np

from macmem_env.channel.rules import are_rivals
from macmem_env.channel.state import (
    NOBODY,
    NetworkRef,
    UserState,
    is_plain,
    only_critical_user,
)
from macmem_env.channel.traffic import traffic_type
from macmem_env.channel.winners import has_won, place_count, wait_at, winner_at
from macmem_env.runtime.jit import inline
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

# The constants are tuned, and not derived. Changing one changes the rewards of seeded episodes.
UNIT_DELAY_WEIGHT = 2.3  # the `delay_weight` at which a penalty for intruding has its stated size

# The fair reward, in which waits are in units of `Scenario.fair_wait`
_BONUS_TIME_SCALE = 0.32  # over which the bonus for ending a wait approaches its limit
_STARVATION_ONSET = 2  # the mean wait from which starvation is penalised
_MAX_STARVATION_PENALTY = 2.0

# The share reward
_SHARE_COLLISION_PENALTY = 0.1
_FULL_SHARE = 1.4  # times an even split, at which a success earns nothing
_MIN_SUCCESS_REWARD = -1.0

_MAX_SHARE_SMOOTHING = 0.5
_AGENT = 0  # the user whom the share reward is for


@inline
def network_reward(net: NetworkRef) -> float:
    """The `fair` reward if the scenario has it, and otherwise the number of successes."""
    if net.params.fair_reward:
        if net.state.n_critical:
            return _fair_reward_when_critical(net)
        return _fair_reward_when_normal(net)

    successes = 0.0
    for place in range(place_count(net)):
        successes += winner_at(net, place) != NOBODY
    return successes


@inline
def _fair_reward_when_normal(net: NetworkRef) -> float:
    """1 for each success, plus a bonus for ending a long wait, less a penalty for starvation."""
    params = net.params
    reward = 0.0
    for place in range(place_count(net)):
        wait = wait_at(net, place)  # 0 without a success
        reward += wait > 0
        if wait > params.users_per_channel:
            exponent = (params.users_per_channel - wait) / (_BONUS_TIME_SCALE * params.fair_wait)
            reward += params.fairness_weight * (1 - math.exp(exponent))

    n_users = len(net.users)
    total_wait = net.state.clock * n_users - net.state.last_success_sum
    total_fair_wait = params.fair_wait * n_users
    if total_wait > _STARVATION_ONSET * total_fair_wait:
        reward -= min(total_wait / total_fair_wait - _STARVATION_ONSET, _MAX_STARVATION_PENALTY)
    return reward


@inline
def _fair_reward_when_critical(net: NetworkRef) -> float:
    """The weight of each message that is served, less a penalty unless one of them has the highest
    level present. The lowest level weighs 1, and each higher one 1 more."""
    params = net.params
    if is_plain(net) or (net.state.n_critical == 1 and params.priorities == 1):
        # This needs no user's record.
        served = has_won(net, only_critical_user(net.state))
        return served - (not served) * params.delay_weight  # without a branch

    top_level = 1
    while top_level < params.priorities and net.variant_state.at_level[top_level - 1] == 0:
        top_level += 1

    reward = 0.0
    top_level_served = False
    for place in range(place_count(net)):
        winner = winner_at(net, place)
        if winner != NOBODY and net.users[winner].remaining > 0:
            level = net.users[winner].level
            reward += params.priorities + 1 - level
            top_level_served |= level == top_level

    if not top_level_served:
        reward -= params.delay_weight * (params.priorities + 1 - top_level)
    return reward


def sharing_users(scenario: Scenario) -> Array:
    """(users,): among how many each user takes turns with one packet a slot, and at least 1.

    On a graph they are the largest group around the user in which all conflict. Its other
    neighbours can send at the same time as those.
    """
    graph = scenario.conflict_graph
    if graph:
        n_users = graph.clique_sizes / scenario.n_channels
    else:
        n_users = np.full(scenario.n_users, scenario.n_users / scenario.max_sum_rate)
    return np.maximum(n_users, 1.0)


def share_smoothing(theta: float, n_sharing: float) -> float:
    """The weight of one slot in a user's recent share, which then covers about half a round."""
    round_length = 1 / theta * n_sharing
    return min(2 / round_length, _MAX_SHARE_SMOOTHING)


def set_share_reward_params(params: Array, scenario: Scenario) -> None:
    """Fill in the fields of `Params` that the share reward reads."""
    n_sharing = float(sharing_users(scenario)[_AGENT])
    params["share_smoothing"] = share_smoothing(scenario.theta, n_sharing)
    params["intrusion_penalty"] = scenario.delay_weight / UNIT_DELAY_WEIGHT
    params["full_share"] = _FULL_SHARE / n_sharing if n_sharing > 1 else math.inf


@inline
def share_reward(net: NetworkRef, transmitted: bool) -> float:
    """The reward of user 0. A success earns less the more it has had of late, and costs once it
    is beyond its share. While it or a rival is critical, only a wrong action counts."""
    params = net.params
    top_level, n_at_top_level, top_level_served = _top_level_around_agent(net)
    if top_level:
        if _claimed_level(net.users[_AGENT]) != top_level:  # it must give way
            at_fault = transmitted
        elif n_at_top_level == 1:  # it must send
            at_fault = not transmitted
        else:  # it or one of its peers must get through
            at_fault = not top_level_served
        return -params.intrusion_penalty * at_fault

    state = net.variant_state
    succeeded = has_won(net, _AGENT)
    state.recent_share += params.share_smoothing * (succeeded - state.recent_share)
    if succeeded:
        return max(1 - state.recent_share / params.full_share, _MIN_SUCCESS_REWARD)
    return -_SHARE_COLLISION_PENALTY * transmitted


@inline
def _top_level_around_agent(net: NetworkRef) -> tuple[int, int, bool]:
    """The highest level of priority among the rivals of user 0, or 0; how many of them have it;
    and whether one of those has succeeded."""
    network = net.state
    if network.n_critical == 0:
        return 0, 0, False

    first = 0
    stop = len(net.users)
    if network.n_critical == 1:  # that user is known without a look at the others
        first = only_critical_user(network)
        stop = first + 1

    top_level = 0
    count = 0
    served = False
    for u in range(first, stop):
        level = _claimed_level(net.users[u])
        if level and are_rivals(net, _AGENT, u):
            if top_level == 0 or level < top_level:
                top_level = level
                count = 0
                served = False
            count += level == top_level
            served |= (level == top_level) & has_won(net, u)
    return top_level, count, served


@inline
def _claimed_level(user: UserState) -> int:
    """Its level of priority, or 0 while it is held back, since nobody can then delay it."""
    return 0 if user.held_back else int(traffic_type(user))
