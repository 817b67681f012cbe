"""Section VI.C, on a channel written out by hand."""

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
    left = np.zeros(n_users, int)
    for slot in range(slots):
        for user, length in arrivals(slot, left):
            left[user] = length
        types = (left > 0).astype(int)
        sent = rng.random(n_users) < protocol.transmit[states, types]
        yield left.copy(), sent, sharing[states] & (left > 0)
        own = SUCCESS if sent.sum() == 1 else FAILURE
        other = BUSY if sent.any() else IDLE
        states = protocol.next[states, types, np.where(sent, own, other)]
        left -= types * sent * (sent.sum() == 1)


@seeded
@given(*networks, st.integers(0, 30), st.integers(0, 8), st.integers(1, 25), st.integers(1, 25))
def test_both_messages_complete_and_alternate_once_in_step(
    seed, n_users, bound, first, gap, one, two
):
    def arrivals(slot, left):  # a gap of 0 is the simultaneous case, and the others occur by chance
        return [(0, one)] * (slot == first) + [(1, two)] * (slot == first + gap)

    slots = list(play(seed, n_users, bound, arrivals, 200))
    assert not slots[-1][0].any()
    for now, (_, sent, _), (left, after, _) in zip(slots, slots, slots[1:], strict=False):
        if now[2][:2].all() and sent.sum() == sent[:2].sum() == 1 and left[:2].all():
            assert after.sum() == 1 and (after[:2] == ~sent[:2]).all()


@seeded
@given(*networks)
def test_a_lone_critical_user_never_switches_to_g(seed, n_users, bound):
    rng = np.random.default_rng(seed + 1)

    def arrivals(slot, left):
        return [(rng.integers(n_users), rng.integers(1, 4))] * (
            not left.any() and rng.random() < 0.3
        )

    assert not any(sharing.any() for _, _, sharing in play(seed, n_users, bound, arrivals, 100))


def test_the_first_to_finish_sits_out_the_slot_after_the_idle_one():
    for seed in range(40):
        slots = list(play(seed, 2, 5, lambda slot, _: [(0, 8), (1, 30)] * (slot == 0), 150))
        end = next(i for i, (left, _, _) in enumerate(slots) if left[0] == 0)
        senders = [np.flatnonzero(sent).tolist() for _, sent, _ in slots[end : end + 5]]
        assert senders == [[1], [], [1], [1], [1]]
