"""Seeded episodes and figures are those of earlier releases."""

import json

import numpy as np
import pytest

from episodes import fingerprint
from figures import seeded_metrics
from support import DATA


def stored(*names):
    cases = [case for name in names for case in json.loads((DATA / name).read_text("utf-8"))]
    return pytest.mark.parametrize("case", cases, ids=lambda case: case["id"])


@stored("episodes-v1.json", "episodes-v2.json")
def test_a_seeded_episode_is_as_released(case):
    fields = {"reward": "fair"} | case["fields"]  # which was the default of Node-v0 too
    assert fingerprint(case["id"], **fields) == case["fingerprint"]


@stored("figures-v2.json")
def test_seeded_figures_and_their_intervals_are_as_released(case):
    found = seeded_metrics(case["id"], case["fields"], case["policy"], case["options"])
    assert list(found) == list(case["figures"])
    for key, expected in case["figures"].items():
        if key == "jain":  # its interval was corrected: the upper end fell short of the truth
            assert found[key].pop() >= expected.pop()
        np.testing.assert_allclose(found[key], expected, rtol=1e-7, err_msg=key)
