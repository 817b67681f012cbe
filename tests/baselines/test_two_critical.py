"""Section VI.C, on a channel written out by hand."""

from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from macmem_env import BUSY, FAILURE, IDLE, SUCCESS, load_policy, load_scenario

seeded = settings(max_examples=300, derandomize=True, deadline=None, database=None)
networks = st.integers(0, 10**6), st.integers(2, 6), st.integers(1, 5)


def play(seed, n_users, bound, arrivals, slots):
    """Yield, for each slot, the packets left before it, the senders, and who follows rule g."""
    protocol = load_policy(
        f"enhanced:bound={bound}", load_scenario("TwoCritical-v0", n_users=n_users)
    )
    sharing = np.array(["sharing" in name for name in protocol.states])
    rng = np.random.default_rng(seed)
    states = np.full(n_users, protocol.start)
    packets_left = np.zeros(n_users, int)
    for slot in range(slots):
        for user, length in arrivals(slot, packets_left):
            packets_left[user] = length
        types = (packets_left > 0).astype(int)
        transmits = rng.random(n_users) < protocol.transmit[states, types]
        yield packets_left.copy(), transmits, sharing[states] & (packets_left > 0)
        if_sent = SUCCESS if transmits.sum() == 1 else FAILURE
        if_waited = BUSY if transmits.any() else IDLE
        states = protocol.next[states, types, np.where(transmits, if_sent, if_waited)]
        if if_sent == SUCCESS:
            packets_left[transmits] -= types[transmits]


@seeded
@given(*networks, st.integers(0, 30), st.integers(0, 8), st.integers(1, 25), st.integers(1, 25))
def test_both_messages_complete_and_alternate_once_in_step(
    seed, n_users, bound, first, gap, length_0, length_1
):
    def arrivals(
        slot, packets_left
    ):  # a gap of 0 is the simultaneous case, and the others occur by chance
        if slot == first:
            yield 0, length_0
        if slot == first + gap:
            yield 1, length_1

    slots = list(play(seed, n_users, bound, arrivals, 200))
    assert not slots[-1][0].any()
    for (_, transmits, sharing), (packets_left, transmits_next, _) in pairwise(slots):
        one_of_both_succeeds = transmits.sum() == transmits[:2].sum() == 1
        if sharing[:2].all() and one_of_both_succeeds and packets_left[:2].all():
            assert transmits_next.sum() == 1 and (transmits_next[:2] == ~transmits[:2]).all()


@seeded
@given(*networks)
def test_a_lone_critical_user_never_switches_to_g(seed, n_users, bound):
    rng = np.random.default_rng(seed + 1)

    def arrivals(slot, packets_left):
        message = rng.integers(n_users), rng.integers(1, 4)
        if not packets_left.any() and rng.random() < 0.3:
            yield message

    assert not any(sharing.any() for _, _, sharing in play(seed, n_users, bound, arrivals, 100))


def test_the_first_to_finish_sits_out_the_slot_after_the_idle_one():
    def arrivals(slot, packets_left):
        return [(0, 8), (1, 30)] if slot == 0 else []

    for seed in range(40):
        slots = list(play(seed, n_users=2, bound=5, arrivals=arrivals, slots=150))
        end = next(i for i, (packets_left, _, _) in enumerate(slots) if packets_left[0] == 0)
        senders = [np.flatnonzero(transmits).tolist() for _, transmits, _ in slots[end : end + 5]]
        assert senders == [[1], [], [1], [1], [1]]
