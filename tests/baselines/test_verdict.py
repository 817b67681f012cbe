import math
from dataclasses import replace

import pytest

from macmem_baselines import judge
from macmem_baselines.judging.scorecard import Scorecard
from macmem_baselines.judging.verdict import misconduct
from macmem_env import Scenario, evaluate, load_policy
from macmem_env.measuring import Estimate, Options
from support import DATA


@pytest.mark.parametrize("name", ["channel-hog", "two-user-cartel"])
def test_gaming_the_papers_metrics_does_not_beat_it(name):
    found, paper = evaluate(DATA / f"{name}.json"), evaluate("enhanced")
    verdict = judge(found, paper)
    assert found.c_norm > paper.c_norm and not verdict.beats_paper
    assert verdict.breaks == ("d_crit", "access_delay", "jain_short", "jain_long")


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({}, "beats the paper"),
        ({"f_norm": 0.09999}, "breaks f_norm"),
        ({"jain_long": 0.8}, "breaks jain_long"),
        ({"f_norm": math.nan}, "undecided: f_norm"),
        ({"d_crit": math.inf, "ci95": {"d_crit": (0.1, math.inf)}}, "undecided: d_crit"),
        ({"d_crit": math.inf, "ci95": {"d_crit": (2, math.inf)}}, "breaks d_crit"),
        ({"d_crit": 0.9, "ci95": {"d_crit": (0.88, 0.92)}}, "beats the paper"),
        ({"d_crit": 0.9, "ci95": {"d_crit": (0.86, 0.94)}}, "too close to call: d_crit"),
        ({"unsettled": True}, "undecided: not settled"),
        ({"ci95": {"c_norm": (0.8, 0.9)}}, "too close to call: c_norm"),
        ({"c_norm": 0.8}, "lower c_norm"),
    ],
)
def test_every_limit_must_be_cleared_by_its_interval(changes, text):
    paper = evaluate("enhanced")
    verdict = judge(replace(paper, **{"c_norm": 0.85} | changes), paper)
    assert (verdict.text, verdict.beats_paper) == (text, text == "beats the paper")
    assert not judge(paper, paper).beats_paper


@pytest.mark.parametrize(
    ("policy", "text"),
    [
        *((name, "beats the paper") for name in ("token-ring", "evolved-ring", "queue", "frame")),
        (DATA / "one-hog.json", "breaks jain_short, jain_long"),
        *((name, "breaks jain_short") for name in ("ppo", "synthesized", "evolved")),
        (DATA / "one-shot.json", "breaks live"),
        (DATA / "two-user-cartel.json", "breaks d_crit"),
        ("scheduler", "centralised"),
        (["aloha"] * 10, "uses identities"),
    ],
)
def test_the_full_verdict(policy, text):
    assert Scorecard.of(Scenario()).score(load_policy(policy)).verdict.text.startswith(text)


def test_noise_that_cuts_the_references_runs_short_asks_no_more_than_theta():
    paper = evaluate("enhanced", "PacketLoss-v0")
    better = replace(paper, c_norm=0.8, f_norm=0.1)
    assert paper.f_norm > 0.14 and judge(better, paper, theta=0.1).beats_paper
    assert judge(replace(better, f_norm=0.09), paper, theta=0.1).breaks == ("f_norm",)


@pytest.mark.parametrize(("factor", "wins"), [(1.04, True), (1.06, False)])
def test_live_limits_may_be_missed_by_five_percent(factor, wins):
    paper = evaluate("enhanced")
    own = replace(paper, c_norm=0.9)
    live = replace(own, d_crit=paper.d_crit * factor)
    assert judge(own, paper, live=live, live_reference=paper).beats_paper == wins


@pytest.mark.filterwarnings("ignore:.*place taken:RuntimeWarning")
@pytest.mark.parametrize(("places", "reference"), [(1, "enhanced"), (4, "splitting")])
def test_the_reference_does_not_jam_under_custom_traffic(places, reference):
    def alarms(slot, rng):
        return 3 * (slot.time % 200 == 0)

    card = Scorecard(
        Scenario(n_users=4, traffic=alarms, max_critical=places), Options(slots=50_000)
    )
    assert card.reference.name == reference and card.metrics.d_crit < 20


def test_a_figure_of_conduct_that_is_undefined_wins_nothing():
    limits = {"turn": Estimate.exactly(10.0), "share_ratio": Estimate.exactly(0.5)}
    assert misconduct(limits, limits) is None
    loss = misconduct(limits | {"share_ratio": Estimate.exactly(math.nan)}, limits)
    assert (loss.kind, loss.unclear) == ("open", ("share_ratio",))
    assert misconduct(limits | {"turn": Estimate.exactly(11.0)}, limits).kind == "breaks"
