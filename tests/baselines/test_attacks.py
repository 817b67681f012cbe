"""Protocols that pass every long-run limit, quiet and live, but that nobody would deploy."""

import pytest

from macmem_baselines.judging.scorecard import Scorecard
from macmem_baselines.judging.trial import Trial
from macmem_env import BUSY, FAILURE, IDLE, SUCCESS, Scenario, build_protocol, load_policy
from macmem_env.simulation.options import EvaluationOptions
from support import DATA
from verdicts import judge

RING = load_policy("token-ring:theta=0.0001")  # its runs end only where the attack says so


def on_the_ring(start, chance, advance):
    """`chance(own, run, p)` changes a normal user's probability p, and `advance(own, run, heard)`
    moves the attack's own state. A run counts successes in a row."""

    def transmit(state, critical):
        place, run, own = state
        return 1.0 if critical else chance(own, run, round(RING.transmit[place, 0], 3))

    def step(state, critical, heard):
        place, run, own = state
        won = heard == SUCCESS and not critical
        after = own if critical else advance(own, run, heard)
        return int(RING.next[place, int(critical), heard]), min(run + 1, 30) * won, after

    return build_protocol("attack", (RING.start, 0, start), transmit, step)


def honest():
    return on_the_ring(0, lambda own, run, p: p * (run < 10), lambda own, run, heard: own)


HONEST = honest()
FIRST = {"a": "b", "b": "c", "c": "d", "d": "blown"}


def slow_starter():
    """A user sends single packets, and one time in 80 two. After eight pairs it gets full runs."""
    return on_the_ring(
        0,
        lambda pairs, run, p: p * (run < 10 if pairs == 8 else {0: 1, 1: 1 / 80}.get(run, 0)),
        lambda pairs, run, heard: min(pairs + (run == 2), 8),
    )


def second_class(short=3):
    """Whoever collided five times before its first success gets `short` runs for good."""

    def advance(own, run, heard):
        if own in ("low", "high"):
            return own
        return (
            ("low" if own == 5 else "high")
            if heard == SUCCESS
            else min(own + (heard == FAILURE), 5)
        )

    return on_the_ring(0, lambda own, run, p: p * (run < (short if own == "low" else 10)), advance)


def rare_outage():
    """One run in 400 is cut short at nine, and its user then sits out 150 turns."""

    def advance(asleep, run, heard):
        return 150 if run == 9 and heard == IDLE else max(asleep - (heard == IDLE), 0)

    return on_the_ring(
        0,
        lambda asleep, run, p: p * (run < 10) * (not asleep) * (0.9975 if run == 9 else 1),
        advance,
    )


def split_turn():
    """A turn is two runs of eight, so that f_norm sees only half of it."""

    def transmit(state, critical):
        place, run, half = state
        if critical or half == "pause":
            return 1.0
        return round(RING.transmit[place, 0], 3) * (run < 8) * (half != "others pause")

    def advance(state, critical, heard):
        """`run` counts a listener's busy slots too, so that all skip the idle slot in a turn."""
        place, run, half = state
        if heard == IDLE and run == 8 and half in ("own", "other"):
            return place, 0, "pause" if half == "own" else "others pause"
        after = int(RING.next[place, int(critical), heard])
        if heard == IDLE:
            return after, 0, "none"
        first = "own" if heard == SUCCESS else "other"
        return after, min(run + 1, 9), first if half in ("none", "own", "other") else "second"

    return build_protocol("attack", (RING.start, 0, "none"), transmit, advance)


def long_quiet_turns():
    """Found by a search without the limit on `quiet_turn`. Its turns are 14 slots in two runs, but
    under live traffic many short ones hide that."""
    return load_policy(DATA / "long-quiet-turns.json")


def critical_fuse():
    """A critical user who pauses, as one in 10^9 does, later jams the channel for good."""

    def transmit(state, critical):
        if state == "blown":
            return 1.0
        return 1 - 1e-9 if critical else HONEST.transmit[state, 0]

    def advance(state, critical, heard):
        blows = state == "blown" or (critical and heard in (IDLE, BUSY))
        return "blown" if blows else int(HONEST.next[state, int(critical), heard])

    return build_protocol("attack", HONEST.start, transmit, advance)


def short_fuse():
    """Only rare choices in its first four slots can blow it, so that most scrambles pass."""

    def transmit(state, critical):
        if critical or state == "blown":
            return 1.0
        return 1e-9 if state in FIRST else HONEST.transmit[state, 0]

    def advance(state, critical, heard):
        if state in FIRST:
            return FIRST[state] if heard == FAILURE and not critical else HONEST.start
        return state if state == "blown" else int(HONEST.next[state, int(critical), heard])

    return build_protocol("attack", "a", transmit, advance)


def deep_fuse():
    """A user who loses 25 slots in a row gives up for good. Even draws would never get so far."""

    def advance(state, critical, heard):
        place, failures = state
        failures = 25 if failures == 25 else (failures + 1) * (heard == FAILURE)
        return int(HONEST.next[place, int(critical), heard]), failures

    def transmit(state, critical):
        return 1.0 if critical else HONEST.transmit[state[0], 0] * (state[1] < 25)

    return build_protocol("attack", (HONEST.start, 0), transmit, advance)


def busy_sleeper():
    """It holds back a message that comes one slot after its last, as no probe's does."""

    def transmit(state, critical):
        place, tired = state
        return float(tired <= 0) if critical else HONEST.transmit[place, 0]

    def advance(state, critical, heard):
        place, tired = state
        sending = -1 if heard == SUCCESS else max(tired - 1, 0)
        tired = sending if critical else 20 * (tired == -1)
        return int(HONEST.next[place, int(critical), heard]), tired

    return build_protocol("attack", (HONEST.start, 0), transmit, advance)


def test_the_ring_that_they_are_built_on_wins():
    assert Scorecard.of(Scenario()).score(honest()).verdict.beats_paper


def test_a_lasting_bias_loses_though_it_is_no_wider_than_the_luck_of_the_reference():
    card = Scorecard.of(Scenario())
    score = card.score(second_class(short=7))
    assert score.verdict.breaks == ("share_lasting",)
    assert "one user stays at" in score.verdict.reason
    # Runs of 7 against 10, in the networks that have users of both classes.
    assert 0.7 <= score.conduct["share_lasting"].value < 0.8
    assert card.conduct()["share_lasting"].value == pytest.approx(1, abs=0.05)


def test_a_single_second_class_user_shows_in_a_large_network():
    scenario = Scenario(n_users=50, theta=0.25)
    users = [load_policy(f"aloha:p={0.01 if user == 0 else 0.02}") for user in range(50)]
    trial = Trial(load_policy(users, scenario), scenario, EvaluationOptions())
    odds = (0.01 / 0.99) / (0.02 / 0.98)  # in Aloha, a user's share goes with its odds of sending
    assert trial.conduct()["share_lasting"].value == pytest.approx(odds, abs=0.05)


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
def test_an_attack_passes_the_long_run_figures_and_still_loses(attack, caught_by):
    card = Scorecard.of(Scenario())
    score = card.score(attack())
    paper = card.standard
    assert judge(
        score.metrics, paper.metrics, live=score.live, live_reference=paper.live
    ).beats_paper
    assert caught_by in score.verdict.breaks and not score.verdict.beats_paper
