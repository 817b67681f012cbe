"""The built-in rewards: the team's `fair` one, and each user's `own`."""

import math

from macmem_env.channel.state import NOBODY, Net
from macmem_env.runtime.jit import inline, kernel
from macmem_env.runtime.records import Int64, Real, Record
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import LAST_TYPE_COLUMN, Array

_COLLISION, _INTRUSION, _OVERRUN = 1.5, 3.0, 1.0


class _Terms(Record):
    forgetting: Real
    full_share: Real
    longest_run: Real
    overrun: Real
    intrusion: Real
    levels: Int64


class Earnings(Record):
    """What the own reward remembers of a user."""

    share: Real
    run: Real


@inline
def team_reward(net: Net, wait: int) -> float:
    """Of a slot whose critical messages have not been moved on yet."""
    reward = _critical_reward(net) if net.network.n_critical else _fair_reward(net, wait)
    return reward if net.rule.fair_reward else net.network.winner != NOBODY


@inline
def _fair_reward(net: Net, wait: int) -> float:
    """A success, plus a bonus for ending a long wait, less a charge while users starve."""
    rule, network, n_users = net.rule, net.network, len(net.users)
    reward = 1.0 if wait > 0 else 0.0
    if wait > n_users:
        reward += rule.fairness_weight * (1 - math.exp((n_users - wait) / (0.32 * rule.fair_wait)))
    total_wait = network.clock * n_users - network.since_total
    allowance = rule.fair_wait * n_users
    if total_wait > 2 * allowance:
        reward -= min(total_wait / allowance - 2, 2.0)
    return reward


@inline
def _critical_reward(net: Net) -> float:
    """The weight of the level that is served, less a charge unless that is the highest one
    present. The lowest level weighs 1, and each higher one 1 more."""
    rule, network, highest, served = net.rule, net.network, 1, 0
    if network.n_critical == rule.priorities == 1:  # known without a look at any user's record
        served = int(network.winner == network.critical_sum)
    elif network.winner != NOBODY and net.users[network.winner].remaining > 0:
        served = net.users[network.winner].level
    while highest < rule.priorities and net.ledger.at_level[highest - 1] == 0:
        highest += 1
    charge = (served != highest) * rule.delay_weight * (rule.priorities + 1 - highest)
    return (served > 0) * (rule.priorities + 1 - served) - charge


def own_terms(scenario: Scenario) -> Array:
    """The constants of the own reward. `docs/environments.md` derives them."""
    usual = {name: field.default for name, field in Scenario.model_fields.items()}
    terms, run = _Terms.zeros(1), 1 / scenario.theta
    forgetting = min(2 / (run * scenario.n_users), 0.5)
    kept, round_of_turns = 1 - forgetting, scenario.n_users * (run + 1)
    terms["forgetting"] = forgetting
    terms["full_share"] = (1 - kept ** (run + 2)) / (1 - kept**round_of_turns)
    terms["longest_run"] = run * (1 + 1e-9)
    terms["overrun"] = _OVERRUN * scenario.fairness_weight / usual["fairness_weight"]
    terms["intrusion"] = _INTRUSION * scenario.delay_weight / usual["delay_weight"]
    terms["levels"] = scenario.priorities
    return terms


@kernel
def pay_own(
    terms: Array, networks: Array, sent: Array, rows: Array, memory: Array, rewards: Array
) -> None:
    """Each user's reward for the slot just played. `memory` holds their `Earnings`."""
    term: _Terms = terms[0]
    for b in range(len(sent)):
        winner, types, critical = networks[b].winner, rows[b, :, LAST_TYPE_COLUMN], False
        for u in range(len(types)):
            critical |= types[u] > 0
        if critical:
            _pay_critical_slot(term, winner, sent[b], types, rewards[b])
        for u in range(len(types)):
            own: Earnings = memory[b, u]
            won = u == winner and not critical
            if won:
                own.share += term.forgetting * (1 - own.share)
                beyond = min(max(own.run + 1 - term.longest_run, 0.0), 1.0)
                rewards[b, u] = 1 - own.share / term.full_share - term.overrun * beyond
            elif not critical:  # a collision is not the fault of the user who held the channel
                own.share -= term.forgetting * own.share
                rewards[b, u] = -_COLLISION * (sent[b, u] and own.run == 0)
            own.run = (own.run + 1) * won


@inline
def _pay_critical_slot(term: _Terms, winner: int, sent: Array, types: Array, out: Array) -> None:
    highest, peers = term.levels, 0
    for u in range(len(sent)):
        if 0 < types[u] <= highest:
            highest, peers = types[u], peers * (types[u] == highest) + 1
    served = winner != NOBODY and types[winner] == highest
    for u in range(len(sent)):
        # Alone at the highest level, a user must transmit; among peers, one must get through.
        failing = not sent[u] if peers == 1 else not served
        at_fault = failing if types[u] == highest else sent[u]
        out[u] = -term.intrusion * (term.levels + 1 - highest) * at_fault
