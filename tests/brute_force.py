"""The metrics from a dense chain over every user's own state. It shares no code with macmem."""

import itertools

import numpy as np

IDLE, BUSY, SUCCESS, FAILURE = range(4)
ENDLESS = 1e9  # a larger expected total counts as infinite
COLD_SLOTS = 100
LISTED_DELAYS = 12


def metrics(protocol, n_users, lengths, **noise):
    """The metrics by their keys, and the probabilities of the shortest critical delays.

    `lengths` is a geometric mean, or a list of the probabilities of lengths 1, 2, and so on.
    """
    by_winner, start = _transitions(protocol, n_users, noise, critical=False)
    matrix = by_winner.sum(axis=0)
    wins = by_winner[:-1].sum(axis=2)  # (users, states)
    stationary = _long_run(matrix)[start]

    c_norm = stationary @ wins.sum(axis=0)
    repeats = sum(stationary @ by_winner[user] @ wins[user] for user in range(n_users))
    cold_visits = sum(np.linalg.matrix_power(matrix, slot)[start] for slot in range(COLD_SLOTS))

    critical_by_winner, _ = _transitions(protocol, n_users, noise, critical=True)
    d_crit, d_max, delays = _critical_phase(critical_by_winner, stationary, lengths)
    values = {
        "c_norm": c_norm,
        "f_norm": 1 - repeats / c_norm if c_norm else np.nan,
        "c_cold": cold_visits @ wins.sum(axis=0) / COLD_SLOTS,
        "access_delay": _total(stationary, matrix - by_winner[0], np.ones(len(matrix))),
        "jain_short": _jain(stationary, by_winner, window=10 * n_users),
        "jain_long": _jain(stationary, by_winner, window=100 * n_users),
        "d_crit": d_crit,
        "d_max": d_max,
    }
    return values, delays


def _outcomes(actions, packet_loss=0, ack_loss=0, capture=0, sensing_error=0):
    """Each (probability, winner, feedback) of a slot. `len(actions)` stands for no winner."""
    senders = np.flatnonzero(actions)
    nobody = len(actions)
    p_each = 1 if len(senders) == 1 else capture / max(len(senders), 1)
    p_each *= (1 - packet_loss) * (1 - ack_loss)
    winners = [(p_each, user) for user in senders] + [(1 - p_each * len(senders), nobody)]

    truth, mistake = (BUSY, IDLE) if any(actions) else (IDLE, BUSY)
    listener_feedback = [(1 - sensing_error, truth)]
    if sensing_error > 0:
        listener_feedback.append((sensing_error, mistake))

    for p_winner, winner in winners:
        if p_winner <= 0:
            continue
        feedback_by_user = [listener_feedback] * len(actions)
        for sender in senders:
            feedback_by_user[sender] = [(1, SUCCESS if sender == winner else FAILURE)]
        for combination in itertools.product(*feedback_by_user):
            probabilities, feedback = zip(*combination, strict=True)
            yield p_winner * np.prod(probabilities), winner, feedback


def _transitions(protocol, n_users, noise, *, critical):
    """A matrix for each winner and then one for nobody, and the start. User 0 may be critical."""
    joint_states = list(itertools.product(range(len(protocol.transmit)), repeat=n_users))
    types = [int(critical)] + [0] * (n_users - 1)
    by_winner = np.zeros((n_users + 1, len(joint_states), len(joint_states)))

    for actions in itertools.product((0, 1), repeat=n_users):
        outcomes = list(_outcomes(actions, **noise))
        for source, states in enumerate(joint_states):
            transmit = protocol.transmit[states, types]
            p_actions = np.where(actions, transmit, 1 - transmit).prod()
            for p_outcome, winner, feedback in outcomes:
                target = joint_states.index(tuple(protocol.next[states, types, feedback]))
                by_winner[winner, source, target] += p_actions * p_outcome
    return by_winner, joint_states.index((protocol.start,) * n_users)


def _long_run(matrix):
    """The limit of the powers of the lazy chain, which has no period."""
    limit = (np.eye(len(matrix)) + matrix) / 2
    for _ in range(60):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    return limit


def _critical_phase(by_winner, stationary, lengths):
    """`d_crit`, `d_max`, and the probabilities of the shortest delays."""
    win = by_winner[0]
    lose = by_winner[1:].sum(axis=0)
    if np.isscalar(lengths):
        first_stage = np.ones(1)
        goes_on = np.array([[1 - 1 / lengths]])
        ends = np.array([1 / lengths])
    else:  # the state also holds the packets that are left
        first_stage = np.trim_zeros(np.array(lengths), "b")
        goes_on = np.eye(len(first_stage), k=-1)
        ends = np.eye(len(first_stage))[0]

    on_win = np.kron(goes_on, win)
    on_loss = np.kron(np.eye(len(first_stage)), lose)
    start = np.kron(first_stage, stationary)
    finish = np.kron(ends, win.sum(axis=1))
    d_crit = _total(start, on_win + on_loss, on_loss.sum(axis=1))

    streaks = np.linalg.inv(np.eye(len(start)) - on_win)
    mass = start
    delays = []
    for _ in range(LISTED_DELAYS):
        delays.append(mass @ streaks @ finish)
        mass = mass @ streaks @ on_loss
    return d_crit, _worst_delay(start, on_win, on_loss), delays


def _worst_delay(start, on_win, on_loss):
    """More losses than there are states need a cycle, and then there is no bound."""
    size = len(start)
    any_wins = (np.linalg.matrix_power(np.eye(size) + (on_win > 0), size) > 0).astype(float)
    possible = start > 0
    for losses in range(size + 1):
        possible = possible @ any_wins @ on_loss > 0
        if not possible.any():
            return losses
    return np.inf


def _jain(stationary, by_winner, window):
    """Jain's index from second moments of counts, as sums over the lags between two successes."""
    matrix = by_winner.sum(axis=0)
    n_users = len(by_winner) - 1

    def second_moment(wins):
        after = stationary @ wins
        total = window * stationary @ wins.sum(axis=1)
        for lag in range(1, window):
            total += 2 * (window - lag) * after @ wins.sum(axis=1)
            after = after @ matrix
        return total

    of_one_user = second_moment(by_winner[0])
    if not of_one_user:
        return np.nan
    return second_moment(by_winner[:-1].sum(axis=0)) / (n_users**2 * of_one_user)


def _total(start, matrix, rewards):
    """The expected rewards over 2**45 steps."""
    for _ in range(45):
        rewards = rewards + matrix @ rewards
        matrix = matrix @ matrix
    total = start @ rewards
    return np.inf if total > ENDLESS else total
