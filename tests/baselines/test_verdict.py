import math
from dataclasses import replace

import pytest

from macmem_baselines import judge
from macmem_env import evaluate
from support import DATA


@pytest.mark.parametrize("name", ["channel-hog", "two-user-cartel"])
def test_gaming_the_papers_metrics_does_not_beat_it(name):
    found, paper = evaluate(DATA / f"{name}.json"), evaluate("enhanced")
    verdict = judge(found, paper)
    assert found.c_norm > paper.c_norm and not verdict.beats_paper
    assert verdict.breaks == ("d_crit", "access_delay")


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({}, "beats the paper"),
        ({"f_norm": 0.09999}, "breaks f_norm"),
        ({"f_norm": math.nan}, "breaks f_norm"),
        ({"d_crit": math.inf, "ci95": {"d_crit": (0.1, math.inf)}}, "breaks d_crit"),
        ({"d_crit": 0.9, "ci95": {"d_crit": (0.88, 0.92)}}, "too close to call: d_crit"),
        ({"ci95": {"c_norm": (0.8, 0.9)}}, "too close to call: c_norm"),
        ({"c_norm": 0.8}, "lower c_norm"),
    ],
)
def test_every_limit_must_be_cleared_by_its_interval(changes, text):
    paper = evaluate("enhanced")
    verdict = judge(replace(paper, **{"c_norm": 0.85} | changes), paper)
    assert (verdict.text, verdict.beats_paper) == (text, not changes)
    assert not judge(paper, paper).beats_paper
