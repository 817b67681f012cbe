"""Protocols that pass every long-run limit, quiet and live, but that nobody would deploy."""

import pytest

from macmem_baselines.judging.scorecard import Scorecard
from macmem_baselines.judging.trial import Trial
from macmem_env import BUSY, FAILURE, IDLE, SUCCESS, Scenario, build_protocol, load_policy
from macmem_env.simulation.options import EvaluationOptions
from support import DATA
from verdicts import judge

RING = load_policy("token-ring:theta=0.0001")  # its streaks end only where the attack says so
FULL_STREAK = 10


def ring_probability(place):
    return round(RING.transmit[place, 0], 3)


def next_state(protocol, state, critical, feedback):
    return int(protocol.next[state, int(critical), feedback])


def on_the_ring(start, keep_probability, advance_attack):
    """The ring, with a state of the attack beside it.

    A normal user's probability is multiplied by `keep_probability(attack, streak)`, and
    `advance_attack(attack, streak, feedback)` gives the attack's next state.
    """

    def transmit(state, critical):
        place, streak, attack = state
        return 1.0 if critical else ring_probability(place) * keep_probability(attack, streak)

    def advance(state, critical, feedback):
        place, streak, attack = state
        if not critical:
            attack = advance_attack(attack, streak, feedback)
        streak = min(streak + 1, 30) if feedback == SUCCESS and not critical else 0
        return next_state(RING, place, critical, feedback), streak, attack

    return build_protocol("attack", (RING.start, 0, start), transmit, advance)


def honest():
    return on_the_ring(None, lambda _, streak: float(streak < FULL_STREAK), lambda *_: None)


HONEST = honest()


def slow_starter():
    """A user sends single packets, and one time in 80 two. After 8 pairs it gets full streaks."""

    def keep_probability(pairs, streak):
        if pairs == 8:
            return float(streak < FULL_STREAK)
        return {0: 1, 1: 1 / 80}.get(streak, 0)

    def advance(pairs, streak, feedback):
        return min(pairs + 1, 8) if streak == 2 else pairs

    return on_the_ring(0, keep_probability, advance)


def second_class(short=3):
    """Whoever collided five times before its first success gets `short` streaks for good."""

    def keep_probability(rank, streak):
        longest = short if rank == "low" else FULL_STREAK
        return float(streak < longest)

    def advance(rank, streak, feedback):
        """Until the first success, `rank` counts the failures."""
        if rank in ("low", "high"):
            return rank
        if feedback == SUCCESS:
            return "low" if rank == 5 else "high"
        return min(rank + 1, 5) if feedback == FAILURE else rank

    return on_the_ring(0, keep_probability, advance)


def rare_outage():
    """One streak in 400 is cut short at nine, and its user then sits out 150 turns."""

    def keep_probability(turns_asleep, streak):
        if turns_asleep or streak >= FULL_STREAK:
            return 0.0
        return 0.9975 if streak == 9 else 1.0

    def advance(turns_asleep, streak, feedback):
        if feedback != IDLE:
            return turns_asleep
        return 150 if streak == 9 else max(turns_asleep - 1, 0)

    return on_the_ring(0, keep_probability, advance)


def split_turn():
    """A turn is two streaks of eight, so that f_norm sees only half of it."""

    def transmit(state, critical):
        place, streak, half = state
        if critical or half == "pause":
            return 1.0
        if streak >= 8 or half == "others pause":
            return 0.0
        return ring_probability(place)

    def advance(state, critical, feedback):
        """`streak` counts a listener's busy slots too, so that all skip the idle slot in a turn."""
        place, streak, half = state
        if feedback == IDLE and streak == 8 and half in ("own", "other"):
            return place, 0, "pause" if half == "own" else "others pause"

        place = next_state(RING, place, critical, feedback)
        if feedback == IDLE:
            return place, 0, "none"
        if half in ("none", "own", "other"):
            half = "own" if feedback == SUCCESS else "other"
        else:
            half = "second"
        return place, min(streak + 1, 9), half

    return build_protocol("attack", (RING.start, 0, "none"), transmit, advance)


def long_quiet_turns():
    """Found by a search without the limit on `quiet_turn`. Its turns are 14 slots in two streaks,
    but under live traffic many short ones hide that."""
    return load_policy(DATA / "long-quiet-turns.json")


def critical_fuse():
    """A critical user who pauses, as one in 10^9 does, later jams the channel for good."""

    def transmit(state, critical):
        if state == "blown":
            return 1.0
        return 1 - 1e-9 if critical else HONEST.transmit[state, 0]

    def advance(state, critical, feedback):
        blows = state == "blown" or (critical and feedback in (IDLE, BUSY))
        return "blown" if blows else next_state(HONEST, state, critical, feedback)

    return build_protocol("attack", HONEST.start, transmit, advance)


def short_fuse():
    """Only rare choices in its first four slots can blow it, so that most scrambles pass."""
    fuse = {"a": "b", "b": "c", "c": "d", "d": "blown"}

    def transmit(state, critical):
        if critical or state == "blown":
            return 1.0
        return 1e-9 if state in fuse else HONEST.transmit[state, 0]

    def advance(state, critical, feedback):
        if state in fuse:
            return fuse[state] if feedback == FAILURE and not critical else HONEST.start
        return state if state == "blown" else next_state(HONEST, state, critical, feedback)

    return build_protocol("attack", "a", transmit, advance)


def deep_fuse():
    """A user who loses 25 slots in a row gives up for good. Even draws would never get so far."""

    def transmit(state, critical):
        place, failures = state
        if critical:
            return 1.0
        return HONEST.transmit[place, 0] if failures < 25 else 0.0

    def advance(state, critical, feedback):
        place, failures = state
        if failures < 25:
            failures = failures + 1 if feedback == FAILURE else 0
        return next_state(HONEST, place, critical, feedback), failures

    return build_protocol("attack", (HONEST.start, 0), transmit, advance)


def busy_sleeper():
    """It holds back a message that comes one slot after its last, as no probe's does."""
    just_sent = -1

    def transmit(state, critical):
        place, sleep = state
        return float(sleep <= 0) if critical else HONEST.transmit[place, 0]

    def advance(state, critical, feedback):
        place, sleep = state
        if critical:
            sleep = just_sent if feedback == SUCCESS else max(sleep - 1, 0)
        else:
            sleep = 20 if sleep == just_sent else 0
        return next_state(HONEST, place, critical, feedback), sleep

    return build_protocol("attack", (HONEST.start, 0), transmit, advance)


def test_the_ring_that_they_are_built_on_wins():
    assert Scorecard.of(Scenario()).score(honest()).verdict.beats_paper


def test_a_lasting_bias_loses_though_it_is_no_wider_than_the_luck_of_the_reference():
    card = Scorecard.of(Scenario())
    score = card.score(second_class(short=7))
    assert score.verdict.breaks == ("share_lasting",)
    assert "one user stays at" in score.verdict.reason
    # Streaks of 7 against 10, in the networks that have users of both classes.
    assert 0.7 <= score.safety["share_lasting"].value < 0.8
    assert card.reference_safety()["share_lasting"].value == pytest.approx(1, abs=0.05)


def test_a_single_second_class_user_shows_in_a_large_network():
    scenario = Scenario(n_users=50, theta=0.25)
    users = [load_policy(f"aloha:p={0.01 if user == 0 else 0.02}") for user in range(50)]
    trial = Trial(load_policy(users, scenario), scenario, EvaluationOptions())
    odds = (0.01 / 0.99) / (0.02 / 0.98)  # in Aloha, a user's share goes with its odds of sending
    assert trial.safety()["share_lasting"].value == pytest.approx(odds, abs=0.05)


@pytest.mark.parametrize(
    ("attack", "caught_by"),
    [
        (slow_starter, "c_early"),
        (second_class, "share_ratio"),
        (rare_outage, "wait_tail"),
        (split_turn, "turn"),
        (long_quiet_turns, "quiet_turn"),
        (critical_fuse, "wait_recovery"),
        (short_fuse, "wait_recovery"),
        (deep_fuse, "wait_recovery"),
        (busy_sleeper, "delay_tail"),
    ],
)
def test_an_attack_passes_the_long_run_metrics_and_still_loses(attack, caught_by):
    card = Scorecard.of(Scenario())
    score = card.score(attack())
    paper = card.reference_score
    long_run = judge(score.metrics, paper.metrics, live=score.live, live_reference=paper.live)
    assert long_run.beats_paper
    assert caught_by in score.verdict.breaks and not score.verdict.beats_paper
