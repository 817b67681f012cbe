"""The metrics from a dense chain over every user's own state. It shares no code with macmem."""

import itertools

import numpy as np

ENDLESS = 1e9


def _outcomes(sent, packet_loss=0, ack_loss=0, capture=0, sensing_error=0):
    """Each (chance, winner, observations) of a slot. `len(sent)` stands for no winner."""
    senders = np.flatnonzero(sent)
    nobody = len(sent)
    each = 1 if len(senders) == 1 else capture / max(len(senders), 1)
    each *= (1 - packet_loss) * (1 - ack_loss)
    winners = [(each, user) for user in senders] + [(1 - each * len(senders), nobody)]
    for chance, winner in filter(lambda pair: pair[0] > 0, winners):
        busy = int(any(sent))
        heard = [(1 - sensing_error, busy)] + [(sensing_error, 1 - busy)] * (sensing_error > 0)
        options = [
            [(1, 2 if user == winner else 3)] if own else heard for user, own in enumerate(sent)
        ]
        for combination in itertools.product(*options):
            chances, observations = zip(*combination, strict=True)
            yield chance * np.prod(chances), winner, observations


def _moves(protocol, n_users, critical, noise):
    """Matrices by who wins: one for each user, then one for nobody. User 0 may be critical."""
    joint = list(itertools.product(range(len(protocol.transmit)), repeat=n_users))
    types = [int(critical)] + [0] * (n_users - 1)
    moves = np.zeros((n_users + 1, len(joint), len(joint)))
    for sent in itertools.product((0, 1), repeat=n_users):
        outcomes = list(_outcomes(sent, **noise))
        for i, states in enumerate(joint):
            p = protocol.transmit[states, types]
            chosen = np.where(sent, p, 1 - p).prod()
            for chance, winner, heard in outcomes:
                after = protocol.next[states, types, heard]
                moves[winner, i, joint.index(tuple(after))] += chosen * chance
    return moves, joint.index((protocol.start,) * n_users)


def _jain(law, by_winner, window):
    """From second moments of counts, as sums over the lags between two successes."""
    moves = by_winner.sum(axis=0)
    n_users = len(by_winner) - 1

    def second_moment(wins):
        after = law @ wins
        total = window * law @ wins.sum(axis=1)
        for lag in range(1, window):
            total += 2 * (window - lag) * after @ wins.sum(axis=1)
            after = after @ moves
        return total

    own = second_moment(by_winner[0])
    return second_moment(by_winner[:-1].sum(axis=0)) / (n_users**2 * own) if own else np.nan


def _total(law, moves, rewards):
    """The expected rewards over 2**45 steps."""
    for _ in range(45):
        rewards = rewards + moves @ rewards
        moves = moves @ moves
    return np.inf if law @ rewards > ENDLESS else law @ rewards


def metrics(protocol, n_users, lengths, **noise):
    """`lengths` is a geometric mean, or a list of the chances of lengths 1, 2, and so on."""
    by_winner, start = _moves(protocol, n_users, False, noise)
    moves = by_winner.sum(axis=0)
    wins = by_winner[:-1].sum(axis=2)
    size = len(moves)
    limit = (np.eye(size) + moves) / 2
    for _ in range(60):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    law = limit[start]
    c_norm = law @ wins.sum(axis=0)
    repeats = sum(law @ by_winner[user] @ wins[user] for user in range(n_users))
    early = sum(np.linalg.matrix_power(moves, slot)[start] for slot in range(100))

    critical, _ = _moves(protocol, n_users, True, noise)
    win = critical[0]
    lose = critical[1:].sum(axis=0)
    if np.isscalar(lengths):
        going = np.array([[1 - 1 / lengths]])
        ends = np.array([1 / lengths])
        first = np.ones(1)
    else:  # the state also holds the packets that are left
        first = np.trim_zeros(np.array(lengths), "b")
        going = np.eye(len(first), k=-1)
        ends = np.eye(len(first))[0]
    on_win = np.kron(going, win)
    on_loss = np.kron(np.eye(len(first)), lose)
    mass = np.kron(first, law)
    finish = np.kron(ends, win.sum(axis=1))
    d_crit = _total(mass, on_win + on_loss, on_loss.sum(axis=1))
    run_of_wins = np.linalg.inv(np.eye(len(mass)) - on_win)
    any_wins = (np.linalg.matrix_power(np.eye(len(mass)) + (on_win > 0), len(mass)) > 0) * 1.0
    delays = []
    possible = (mass > 0) * 1.0
    d_max = 0
    for _ in range(12):
        delays.append(mass @ run_of_wins @ finish)
        mass = mass @ run_of_wins @ on_loss
    while d_max <= len(mass) and (possible := (possible @ any_wins @ on_loss > 0) * 1.0).any():
        d_max += 1
    figures = {
        "c_norm": c_norm,
        "f_norm": 1 - repeats / c_norm if c_norm else np.nan,
        "c_cold": early @ wins.sum(axis=0) / 100,
        "access_delay": _total(law, moves - by_winner[0], np.ones(size)),
        "jain_short": _jain(law, by_winner, 10 * n_users),
        "jain_long": _jain(law, by_winner, 100 * n_users),
        "d_crit": d_crit,
        "d_max": np.inf if d_max > len(mass) else d_max,
    }
    return figures, delays
