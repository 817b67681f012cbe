"""The built-in rewards: the team's `fair` one, each user's `own`, and a lone agent's `share`."""

import math

import numpy as np

from macmem_env.channel.rules import has_won, is_taken, traffic_type
from macmem_env.channel.state import NOBODY, Batch, NetworkRef, channel_count, network_at, tuning_of
from macmem_env.runtime.jit import inline, kernel
from macmem_env.runtime.records import Bool, Index, Int64, Real, Record
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import LAST_TYPE_COLUMN, Array

_COLLISION = 1.5
_INTRUSION = 3.0
_OVERRUN = 1.0
_SHARE_COLLISION = 0.1
_FULL_SHARE = 1.4  # times an even split, at which a success earns nothing under the share reward


class _Terms(Record):
    forgetting: Real
    full_share: Real
    longest_run: Real
    overrun: Real
    intrusion: Real
    levels: Int64
    may_probe: Bool  # a failure on a taken channel is free


class OwnRewardState(Record):
    """What the own reward remembers of a user."""

    share: Real
    run: Real


@inline
def team_reward(net: NetworkRef) -> float:
    """Of a slot whose critical messages have not been moved on yet."""
    if net.params.fair_reward:
        return _critical_reward(net) if net.state.n_critical else _fair_reward(net)
    successes = 0.0
    for c in range(channel_count(net)):
        successes += net.channels[c].winner != NOBODY
    return successes


@inline
def _fair_reward(net: NetworkRef) -> float:
    """Each success, plus a bonus for ending a long wait, less a charge while users starve."""
    params = net.params
    network = net.state
    n_users = len(net.users)
    reward = 0.0
    for c in range(channel_count(net)):
        wait = net.channels[c].wait
        reward += wait > 0
        if wait > params.users_per_channel:
            early = (params.users_per_channel - wait) / (0.32 * params.fair_wait)
            reward += params.fairness_weight * (1 - math.exp(early))
    total_wait = network.clock * n_users - network.last_success_sum
    allowance = params.fair_wait * n_users
    if total_wait > 2 * allowance:
        reward -= min(total_wait / allowance - 2, 2.0)
    return reward


@inline
def _critical_reward(net: NetworkRef) -> float:
    """The weight of each message that is served, less a charge unless one of them has the highest
    level present. The lowest level weighs 1, and each higher one 1 more."""
    params = net.params
    network = net.state
    highest = 1
    if network.n_critical == params.priorities == 1:  # known without a look at any user's record
        served = has_won(net, network.critical_sum)
        return served - (not served) * params.delay_weight
    while highest < params.priorities and net.variant_state.at_level[highest - 1] == 0:
        highest += 1
    weights = 0
    served = False
    for c in range(channel_count(net)):
        winner = net.channels[c].winner
        if winner != NOBODY and net.users[winner].remaining > 0:
            weights += params.priorities + 1 - net.users[winner].level
            served |= net.users[winner].level == highest
    return weights - (not served) * params.delay_weight * (params.priorities + 1 - highest)


def set_share_terms(rules: Array, scenario: Scenario) -> None:
    """The constants of the share reward."""
    usual_weight = Scenario.model_fields["delay_weight"].default
    rules["share_reward"] = True
    rules["forgetting"] = _forgetting(scenario)
    rules["intrusion"] = scenario.delay_weight / usual_weight
    has_a_channel = scenario.n_users <= scenario.n_channels
    rules["full_share"] = math.inf if has_a_channel else _FULL_SHARE / scenario.users_per_channel


@inline
def share_reward(net: NetworkRef, sent: bool) -> float:
    """Of user 0. A success pays less the more it has had of late, and costs beyond its share."""
    params = net.params
    variant_state = net.variant_state
    level, n_users = _most_urgent_beside_agent(net)
    if level:
        at_fault = sent
        if traffic_type(net.users[0]) == level:  # alone it must send; among peers, one must win
            winner = net.channels[tuning_of(net, 0)].winner
            served = winner != NOBODY and traffic_type(net.users[winner]) == level
            at_fault = not (sent if n_users == 1 else served)
        return -params.intrusion * at_fault
    won = has_won(net, 0)
    variant_state.recent_share += params.forgetting * (won - variant_state.recent_share)
    if won:
        return max(1 - variant_state.recent_share / params.full_share, -1.0)
    return -_SHARE_COLLISION * sent


@inline
def _most_urgent_beside_agent(net: NetworkRef) -> tuple[int, int]:
    """The highest level of priority on the channel of user 0, or 0, and how many users have it."""
    network = net.state
    highest = 0
    count = 0
    lone = network.n_critical == 1  # and so known without a look at the others
    first = network.critical_sum * lone
    for u in range(first, first + 1 if lone else len(net.users) * (network.n_critical > 0)):
        level = int(traffic_type(net.users[u]))
        if level and tuning_of(net, u) == tuning_of(net, 0):
            if highest == 0 or level < highest:
                highest = level
                count = 0
            count += level == highest
    return highest, count


def _forgetting(scenario: Scenario) -> float:
    """The weight of a slot in a user's recent share, which then covers about half a round."""
    return min(2 / (1 / scenario.theta * scenario.users_per_channel), 0.5)


def own_reward_params(scenario: Scenario) -> Array:
    """The constants of the own reward. `docs/environments.md` derives them."""
    usual = {name: field.default for name, field in Scenario.model_fields.items()}
    terms = _Terms.zeros(1)
    run = 1 / scenario.theta
    forgetting = _forgetting(scenario)
    kept = 1 - forgetting
    round_of_turns = scenario.users_per_channel * (run + 1)
    terms["forgetting"] = forgetting
    terms["full_share"] = (1 - kept ** (run + 2)) / (1 - kept**round_of_turns)
    terms["longest_run"] = run * (1 + 1e-9)
    terms["overrun"] = _OVERRUN * scenario.fairness_weight / usual["fairness_weight"]
    terms["intrusion"] = _INTRUSION * scenario.delay_weight / usual["delay_weight"]
    terms["levels"] = scenario.priorities
    if 1 < scenario.n_channels >= scenario.n_users or scenario.is_opportunistic:
        terms["full_share"] = math.inf  # nobody need share a channel
    if scenario.is_opportunistic:
        terms["overrun"] = 0
        terms["may_probe"] = True
    return terms


@kernel
def own_reward(
    terms: Array, batch: Batch, sent: Array, rows: Array, memory: Array, rewards: Array
) -> None:
    """Each user's reward for the slot just played. `memory` holds their `OwnRewardState`."""
    term: _Terms = terms[0]
    for b in range(len(sent)):
        net = network_at(batch, b)
        types = rows[b, :, LAST_TYPE_COLUMN]
        urgent = np.uint64(0)
        for level in range(1, term.levels + 1):
            urgent |= _pay_at_level(term, net, level, urgent, sent[b], types, rewards[b])
        for u in range(len(types)):
            own: OwnRewardState = memory[b, u]
            critical = urgent & _bit_of(net, u) != 0
            won = has_won(net, u) and not critical
            if won:
                own.share += term.forgetting * (1 - own.share)
                beyond = min(max(own.run + 1 - term.longest_run, 0.0), 1.0)
                rewards[b, u] = 1 - own.share / term.full_share - term.overrun * beyond
            elif not critical:  # a collision is not the fault of the user who held the channel
                own.share -= term.forgetting * own.share
                probed = term.may_probe and is_taken(net, tuning_of(net, u))
                rewards[b, u] = -_COLLISION * (sent[b, u] > 0 and own.run == 0 and not probed)
            own.run = (own.run + 1) * won


@inline
def _pay_at_level(
    term: _Terms,
    net: NetworkRef,
    level: int,
    higher: np.uint64,
    sent: Array,
    types: Array,
    out: Array,
) -> np.uint64:
    """Pay the users of the channels whose highest level this is, and return those as bits."""
    claimed = shared = np.uint64(0)
    for u in range(len(sent)):
        bit = _bit_of(net, u) * np.uint64(types[u] == level) & ~higher
        claimed, shared = claimed | bit, shared | claimed & bit
    for u in range(len(sent) if claimed else 0):
        if claimed & _bit_of(net, u):
            winner = net.channels[tuning_of(net, u)].winner
            served = winner != NOBODY and types[winner] == level
            # Alone at the highest level, a user must transmit; among peers, one must get through.
            failing = not served if shared & _bit_of(net, u) else sent[u] == 0
            at_fault = failing if types[u] == level else sent[u] > 0
            out[u] = -term.intrusion * (term.levels + 1 - level) * at_fault
    return claimed


@inline
def _bit_of(net: NetworkRef, user: Index) -> np.uint64:
    return np.uint64(1) << tuning_of(net, user)
