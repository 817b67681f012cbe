"""What the learner is paid, what its critic is told, and what its actor learns to foresee.

All three may use what no user can see. The policy reads none of them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from macmem_env import Scenario
from macmem_env.learning import Trace
from macmem_env.plugins import kernel
from macmem_env.symbols import MAX_LEVELS, Array

# Each is in the order of its columns. A user's seniority is its wait over the longest one.
HINTS = (
    *("others send", "two others send", "another is critical", "seniority", "size"),
    *("wait", "run", "price"),
)
FORESIGHTS = "others send", "another is critical", "seniority", "size"
_LOG_CROWD = 4.3  # of the number of users from which the size is 1

WAIT, RUN, LAST_TYPE, DELAY = range(4)  # what is kept of each user between stretches
TALLIES = LOST, MESSAGES, REPEATS, FOLLOWED, SUCCESSES, NORMAL = range(6)

_COLLISION_FACTOR = 1.75  # in a crowd, users would otherwise contend too eagerly
_OVERRUN = 3.0
_LATENESS, _MOST_LATE = 0.4, 3.0  # the second in long delays
_OVERDUE, _MOST_OVERDUE = 3.0, 3.0  # the second in rounds


class Terms(NamedTuple):
    """Of the changes to the own reward. With a `scale`, a reward is only multiplied by that."""

    run: float  # 1 / theta
    longest_run: float
    delay_price: float  # a factor on the charges of critical slots
    long_delay: float  # slots
    scale: float = 0.0
    seniority_weight: float = 1.5
    usual_seniority: float = 0.6  # at which a turn pays no more and no less


class Paid(NamedTuple):
    """By (slots, agents of all networks), and the tallies."""

    rewards: Array
    hints: Array
    foresights: Array
    tallies: Array


def blank_accounts(scenario: Scenario, n_networks: int) -> Array:
    return np.zeros((n_networks, scenario.n_users, DELAY + 1), np.float32)


def pay(trace: Trace, accounts: Array, terms: Terms) -> Paid:
    """It also moves the `accounts` on."""
    columns = ((), (len(HINTS),), (len(FORESIGHTS),))
    by_agent = (np.empty((*trace.codes.shape, *more), np.float32) for more in columns)
    paid = Paid._make([*by_agent, np.zeros(len(TALLIES))])
    _pay(trace, accounts, Terms._make(map(float, terms)), paid)
    return paid


@kernel
def _pay(trace: Trace, accounts: Array, terms: Terms, paid: Paid) -> None:
    n_slots, n_networks, n_users = trace.types.shape
    n_agents, a_round = trace.codes.shape[1] // n_networks, n_users * (terms.run + 1)
    size, price = min(math.log(n_users) / _LOG_CROWD, 1.0), math.log(1 + terms.delay_price) / 2
    for t in range(n_slots):
        for b in range(n_networks):
            types, sent, ready = trace.types[t, b], trace.sent[t, b], trace.ready[t, b]
            kept, winner = accounts[b], trace.winners[t, b]
            senders, critical, begun, highest, longest = _survey(types, sent, ready, kept)
            for u in range(n_agents):
                wait, run, row = kept[u, WAIT], kept[u, RUN], b * n_agents + u
                seniority, reward = min((wait + 1) / (longest + 1), 1.0), trace.rewards[t, b, u]
                if terms.scale:
                    reward *= terms.scale
                elif critical:  # nobody else can know of a message in its first slot
                    reward *= terms.delay_price * (begun == _begins(types[u], kept[u, LAST_TYPE]))
                    if types[u] == highest and u != winner:
                        reward -= _for_a_lost_slot(terms, kept[u, DELAY])
                elif u == winner:
                    reward += _for_a_success(terms, run, wait / a_round, seniority)
                else:
                    reward *= _COLLISION_FACTOR
                paid.rewards[t, row] = reward
                one, two = 1.0 * (senders > sent[u]), 1.0 * (senders > sent[u] + 1)
                warned = 1.0 * (critical > (types[u] > 0))
                waited, ran = min(wait / a_round, 4.0) / 2, min(run / terms.run, 2.0)
                hints = one, two, warned, seniority, size, waited, ran, price * (critical > 0)
                _fill(paid.hints[t, row], hints)
                _fill(paid.foresights[t, row], (one, warned, seniority, size))
            _move_on(kept, types, ready, winner, critical > 0, paid.tallies)


@kernel
def _survey(types: Array, sent: Array, ready: Array, kept: Array) -> Any:
    """How many send, are critical, and begin a message; the highest level; the longest wait."""
    senders, critical, begun, highest, longest = 0, 0, 0, MAX_LEVELS, 0.0
    for u in range(np.uint64(len(types))):
        senders += sent[u]
        critical += types[u] > 0
        begun += _begins(types[u], kept[u, LAST_TYPE])
        highest = min(highest, types[u]) if types[u] > 0 else highest
        longest = max(longest, kept[u, WAIT] * ready[u])
    return senders, critical, begun, highest, longest


@kernel
def _begins(now: Any, before: Any) -> bool:
    return (now > 0) & (now != before)


@kernel
def _for_a_success(terms: Terms, run: float, rounds_waited: float, seniority: float) -> float:
    """A turn is worth more to a user who is next in line, and more still to one who is overdue."""
    if run > 0:
        return -_OVERRUN * min(max(run + 1 - terms.longest_run, 0.0), 1.0)
    overdue = min(max(rounds_waited - 1, 0.0), _MOST_OVERDUE)
    return terms.seniority_weight * (seniority - terms.usual_seniority) + _OVERDUE * overdue


@kernel
def _for_a_lost_slot(terms: Terms, delay: float) -> float:
    """Without this charge, a message would wait for all of another, however long that is."""
    return _LATENESS * terms.delay_price * min(delay / terms.long_delay, _MOST_LATE) ** 2


@kernel
def _fill(row: Array, values: Any) -> None:
    for column in range(len(values)):
        row[column] = values[column]


@kernel
def _move_on(
    kept: Array, types: Array, ready: Array, winner: int, critical: bool, tallies: Array
) -> None:
    tallies[NORMAL] += not critical
    for u in range(len(types)):
        won = (u == winner) & (not critical)
        if types[u] > 0:
            tallies[LOST] += u != winner
            tallies[MESSAGES] += _begins(types[u], kept[u, LAST_TYPE])
        elif not critical and kept[u, RUN] > 0:
            tallies[FOLLOWED] += 1
            tallies[REPEATS] += won
        if won:
            tallies[SUCCESSES] += 1
        kept[u, WAIT] = (kept[u, WAIT] + (ready[u] & (not critical))) * (not won)
        kept[u, DELAY] = (kept[u, DELAY] + (u != winner)) * (types[u] > 0)
        kept[u, RUN], kept[u, LAST_TYPE] = (kept[u, RUN] + 1) * won, types[u]
