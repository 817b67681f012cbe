"""Primary users: Markov chains and traces."""

import json
import pickle

import gymnasium
import numpy as np
import pytest

from macmem_env import BUSY, FAILURE, IDLE, SUCCESS, MacMemError, Scenario, evaluate, load_scenario
from support import near

TRACE = [[0, 1, 1], [1, 0, 0], [0, 0, 1], [1, 1, 0], [0, 0, 0]]


def feedback_of_listeners(occupancy, n_channels, slots, count=400, **fields):
    """The feedback of a user tuned to each channel. Shape (slots, networks, channels)."""
    fields |= {"occupancy": occupancy, "n_channels": n_channels, "n_users": n_channels}
    env = gymnasium.make_vec("MacMem/Channel-v0", count, **fields)
    env.reset(seed=0)
    first = env.step(np.tile(1 + np.arange(n_channels), (count, 1)))
    steps = [first, *(env.step(np.zeros((count, n_channels))) for _ in range(slots))]
    return np.array([step[0].reshape(count, n_channels, -1)[..., 1] for step in steps])


def test_each_channel_has_a_chain_of_its_own_from_the_long_run_on():
    feedback = feedback_of_listeners({"stay_free": [0.9, 0.5], "stay_taken": 0.7}, 2, 60, 2000)
    assert {*feedback[0].ravel()} == {SUCCESS, FAILURE}
    assert {*feedback[1:].ravel()} == {IDLE, BUSY}
    taken = np.isin(feedback, (BUSY, FAILURE))
    assert taken[0].mean(axis=0) == pytest.approx([0.25, 0.625], abs=0.03)
    for channel, stay_free in enumerate([0.9, 0.5]):
        now = taken[:-1, :, channel]
        following = taken[1:, :, channel]
        assert [1 - following[~now].mean(), following[now].mean()] == pytest.approx(
            [stay_free, 0.7], abs=0.01
        )
    assert taken.all(axis=2).mean() == pytest.approx(0.25 * 0.625, abs=0.01)


@pytest.mark.parametrize("free", [0, 1])
def test_a_trace_loops_from_a_random_row(free):
    trace = np.array(TRACE)[:, 1:]
    feedback = feedback_of_listeners({"trace": trace, "free": free}, 2, 11)
    taken = np.isin(feedback, (BUSY, FAILURE)).transpose(1, 0, 2)
    loops = np.array([np.roll(np.tile(trace != free, (3, 1)), -row, 0)[:12] for row in range(5)])
    starts = (taken[:, None] == loops).all(axis=(2, 3))
    assert (starts.sum(axis=1) == 1).all()
    assert starts.mean(axis=0) == pytest.approx(0.2, abs=0.07)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"feedback": "full"}, BUSY),
        ({"feedback": "ack"}, IDLE),
        ({"hears": 2}, BUSY),
        ({"channel": lambda slot, rng: slot.transmitting & slot.taken}, BUSY),
    ],
)
def test_nothing_gets_through_a_taken_channel_and_all_who_can_listen_hear_it(fields, expected):
    feedback = feedback_of_listeners({"trace": [[1, 1]]}, 2, 1, 3, **fields)
    assert (feedback[0] == FAILURE).all()
    assert (feedback[1] == expected).all()


def test_it_works_on_one_channel_and_counts_the_interference():
    scenario = Scenario(n_users=3, occupancy={"stay_free": 0.9, "stay_taken": 0.7})
    metrics = evaluate("aloha", scenario, slots=400_000)
    assert near(metrics, "sum_rate", 0.75 * 4 / 9)
    assert near(metrics, "interference", 1 - 8 / 27)


def test_a_timeline_shows_when_a_channel_is_taken():
    env = gymnasium.make(
        "MacMem/Channel-v0", n_users=1, occupancy={"trace": [1]}, render_mode="ansi"
    )
    env.reset(seed=0)
    env.step([1])
    env.step([0])
    assert env.render().splitlines()[1:3] == ["user 0   x.", "channel  =="]


@pytest.mark.parametrize(
    ("occupancy", "cause"),
    [
        ({"stay_free": 0.8}, "give either stay_free and stay_taken, or a trace"),
        ({"stay_free": 0.8, "stay_taken": 0.8, "trace": [[0, 1]]}, "give either"),
        ({"stay_free": 0.8, "stay_taken": 0.8, "free": 1}, "free: it is for a trace"),
        ({"stay_free": [0.8] * 3, "stay_taken": 0.8}, "one for each of 2 channels"),
        ({"stay_free": 1, "stay_taken": [0.5, 1]}, "how a channel starts"),
        ({"stay_free": 1.2, "stay_taken": 0.8}, "stay_free: .* less than or equal to 1"),
        ({"trace": TRACE}, "columns for 3 channels, but n_channels is 2"),
        ({"trace": [[0, 1], [0, 2]]}, "row 1, column 1: expected 0 or 1"),
        ({"trace": [[0, 1], [0]]}, "rows of equal length"),
        ({"trace": "nowhere.csv"}, "nowhere.csv: cannot be read"),
    ],
)
def test_unsound_occupancy_is_refused(occupancy, cause):
    with pytest.raises(MacMemError, match=cause):
        Scenario(n_channels=2, occupancy=occupancy)


def test_a_scenario_file_finds_its_trace_and_a_record_knows_when_that_has_changed(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    trace = tmp_path / "band.csv"
    trace.write_text("0,1\n1,1\n")
    (tmp_path / "s.toml").write_text('n_channels = 2\noccupancy = { Trace = "band.csv" }')
    scenario = load_scenario(tmp_path / "s.toml")
    record = json.loads(json.dumps(scenario.record()))
    assert Scenario(**record) == scenario
    assert scenario.is_plain_data()
    trace.write_text("0,1\n1,0\n")
    assert load_scenario(tmp_path / "s.toml").record() != record
    with pytest.raises(MacMemError, match="csv has changed"):
        Scenario(**record)
    trace.unlink()
    restored = pickle.loads(pickle.dumps(scenario)).replace(n_users=3)
    assert restored.occupancy.taken_rows().tolist() == [2, 3]
    from_array = Scenario(occupancy={"trace": [0, 1]})
    with pytest.raises(MacMemError, match="give the scenario again"):
        Scenario(**from_array.record())
    assert not from_array.is_plain_data()
    assert Scenario(**from_array.model_dump()) == from_array
