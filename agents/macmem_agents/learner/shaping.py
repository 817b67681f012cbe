"""What the learner is paid, what its critic is told, and what its actor learns to foresee.

All three may use what no user can see. The policy reads none of them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from macmem_env.runtime.jit import kernel
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.lstm import Rollout
from macmem_env.symbols import MAX_LEVELS, Array

# Each is in the order of its columns. A user's seniority is its wait over the longest one.
# All are of the user's own channel.
HINTS = (
    *("others send", "two others send", "another is critical", "seniority", "size"),
    *("wait", "run", "price"),
)
FORESIGHTS = "others send", "another is critical", "seniority", "size"
# What `_survey` finds of the users on a channel.
_SENDERS, _CRITICAL, _BEGUN, _HIGHEST, _LONGEST, _USERS = _SURVEYED = range(6)
_LOG_CROWD = 4.3  # of the number of users from which the size is 1

WAIT, RUN, LAST_TYPE, DELAY = range(4)  # what is kept of each user between stretches
TALLIES = LOST, MESSAGES, REPEATS, FOLLOWED, SUCCESSES, NORMAL = range(6)

_CROWDING = 0.25  # of the size, on several channels, for each user beyond an even split
_COLLISION_FACTOR = 1.75  # in a crowd, users would otherwise contend too eagerly
_OVERRUN = 3.0
# For a hop, times the users that it leaves behind less those that it joins. A hop mostly collides,
# and what it gains lies rounds ahead, so without this users would keep their first, uneven split.
_BALANCE = 8.0
# the second in long delays
_LATENESS = 0.4
_MOST_LATE = 3.0
# the second in rounds
_OVERDUE = 3.0
_MOST_OVERDUE = 3.0


class Terms(NamedTuple):
    """Of the changes to the own reward. With a `scale`, a reward is only multiplied by that."""

    run: float  # 1 / theta
    longest_run: float
    delay_price: float  # a factor on the charges of critical slots
    long_delay: float  # slots
    scale: float = 0.0
    seniority_weight: float = 1.5
    usual_seniority: float = 0.6  # at which a turn pays no more and no less
    idle_price: float = 0.0  # for a user who waits while its channel is idle


class Paid(NamedTuple):
    """By (slots, agents of all networks), and the tallies."""

    rewards: Array
    hints: Array
    foresights: Array
    tallies: Array


def initial_user_stats(scenario: Scenario, n_networks: int) -> Array:
    return np.zeros((n_networks, scenario.n_users, DELAY + 1), np.float32)


def pay(trace: Rollout, accounts: Array, terms: Terms) -> Paid:
    """It also moves the `accounts` on."""
    columns = ((), (len(HINTS),), (len(FORESIGHTS),))
    by_agent = (np.empty((*trace.codes.shape, *more), np.float32) for more in columns)
    paid = Paid._make([*by_agent, np.zeros(len(TALLIES))])
    surveys = np.zeros((trace.winners.shape[2], len(_SURVEYED)))
    _pay(trace, accounts, Terms._make(map(float, terms)), surveys, paid)
    return paid


@kernel
def _pay(trace: Rollout, accounts: Array, terms: Terms, surveys: Array, paid: Paid) -> None:
    n_slots, n_networks, n_users = trace.types.shape
    n_agents = trace.codes.shape[1] // n_networks
    crowd = max(n_users / len(surveys), 1.0)
    a_round = crowd * (terms.run + 1)
    price = math.log(1 + terms.delay_price) / 2
    size = min(math.log(n_users) / _LOG_CROWD, 1.0)
    for t in range(n_slots):
        for b in range(n_networks):
            types = trace.types[t, b]
            actions = trace.actions[t, b]
            ready = trace.ready[t, b]
            kept = accounts[b]
            winners = trace.winners[t, b]
            tunings = trace.tunings[t, b]
            any_critical = _survey(types, actions, tunings, ready, kept, surveys)
            for u in range(n_agents):
                c = _tuning(actions[u], tunings[u])
                sent = actions[u] > 0
                senders = surveys[c, _SENDERS]
                critical = surveys[c, _CRITICAL]
                users = surveys[c, _USERS]
                wait = kept[u, WAIT]
                run = kept[u, RUN]
                row = b * n_agents + u
                seniority = min((wait + 1) / (surveys[c, _LONGEST] + 1), 1.0)
                reward = trace.rewards[t, b, u]
                if terms.scale:
                    reward *= terms.scale
                elif critical:  # nobody else can know of a message in its first slot
                    begins = _begins(types[u], kept[u, LAST_TYPE])
                    reward *= terms.delay_price * (surveys[c, _BEGUN] == begins or c != tunings[u])
                    if types[u] == surveys[c, _HIGHEST] and u != winners[c]:
                        reward -= _for_a_lost_slot(terms, kept[u, DELAY])
                elif u == winners[c]:
                    reward += _for_a_success(terms, run, wait / a_round, seniority)
                elif senders:
                    reward *= _COLLISION_FACTOR
                else:
                    reward -= terms.idle_price * ready[u]
                if c != tunings[u]:  # a critical user gains nothing, lest it interrupt its message
                    evening = surveys[tunings[u], _USERS] + 1 - users
                    reward += _BALANCE * (min(evening, 0.0) if types[u] else evening)
                paid.rewards[t, row] = reward
                one = 1.0 * (senders > sent)
                two = 1.0 * (senders > sent + 1)
                warned = 1.0 * (critical > (types[u] > 0))
                waited = min(wait / a_round, 4.0) / 2
                ran = min(run / terms.run, 2.0)
                if len(surveys) > 1:
                    size = min(max(0.5 + _CROWDING * (users - crowd), 0.0), 1.0)
                hints = one, two, warned, seniority, size, waited, ran, price * (critical > 0)
                _fill(paid.hints[t, row], hints)
                _fill(paid.foresights[t, row], (one, warned, seniority, size))
            paid.tallies[NORMAL] += len(surveys) * (not any_critical)
            for u in range(n_users):
                c = _tuning(actions[u], tunings[u])
                quiet = surveys[c, _CRITICAL] == 0
                _move_on(
                    kept[u],
                    types[u],
                    ready[u],
                    u == winners[c],
                    quiet,
                    not any_critical,
                    paid.tallies,
                )


@kernel
def _tuning(action: Any, before: Any) -> Any:
    return np.uint8(action - 1 if action else before)


@kernel
def _survey(
    types: Array, actions: Array, tunings: Array, ready: Array, kept: Array, surveys: Array
) -> bool:
    """On each channel: how many send, are critical, and begin a message; the highest level; the
    longest wait; and how many are ready. Returns whether anyone is critical."""
    surveys[:] = 0
    critical = False
    surveys[:, _HIGHEST] = MAX_LEVELS
    for u in range(np.uint64(len(types))):
        own = surveys[_tuning(actions[u], tunings[u])]
        own[_SENDERS] += actions[u] > 0
        own[_USERS] += ready[u]
        own[_LONGEST] = max(own[_LONGEST], kept[u, WAIT] * ready[u])
        if types[u] > 0:
            own[_CRITICAL] = own[_CRITICAL] + 1
            critical = True
            own[_BEGUN] += _begins(types[u], kept[u, LAST_TYPE])
            own[_HIGHEST] = min(own[_HIGHEST], types[u])
    return critical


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
    kept: Array, kind: Any, ready: bool, won: bool, quiet: bool, counted: bool, tallies: Array
) -> None:
    """For one user. `quiet` says that nobody on its channel is critical, and `counted` that nobody
    at all is."""
    normal_win = won & quiet
    if kind > 0:
        tallies[LOST] += not won
        tallies[MESSAGES] += _begins(kind, kept[LAST_TYPE])
    elif counted and kept[RUN] > 0:
        tallies[FOLLOWED] += 1
        tallies[REPEATS] += won
    if won and counted:
        tallies[SUCCESSES] += 1
    kept[WAIT] = (kept[WAIT] + (ready & quiet)) * (not normal_win)
    kept[DELAY] = (kept[DELAY] + (not won)) * (kind > 0)
    kept[RUN] = (kept[RUN] + 1) * normal_win
    kept[LAST_TYPE] = kind
