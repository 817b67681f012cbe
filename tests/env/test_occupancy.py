"""Primary users: Markov chains, traces, and the files that hold them."""

import json
import pickle

import gymnasium
import numpy as np
import pytest

from macmem_env import BUSY, FAILURE, IDLE, SUCCESS, MacMemError, Scenario, evaluate, load_scenario
from macmem_env.files import bit_table
from support import near

OBSERVATION = [[0, 1, 1], [1, 0, 0], [0, 0, 1], [1, 1, 0], [0, 0, 0]]


def heard_by_listeners(occupancy, n_channels, slots, count=400, **fields):
    """(slots, networks, channels), from a user who has been tuned to each."""
    fields |= {"occupancy": occupancy, "n_channels": n_channels, "n_users": n_channels}
    env = gymnasium.make_vec("MacMem/Channel-v0", count, **fields)
    env.reset(seed=0)
    first = env.step(np.tile(1 + np.arange(n_channels), (count, 1)))
    steps = [first, *(env.step(np.zeros((count, n_channels))) for _ in range(slots))]
    return np.array([step[0].reshape(count, n_channels, -1)[..., 1] for step in steps])


def test_each_channel_has_a_chain_of_its_own_from_the_long_run_on():
    heard = heard_by_listeners({"stay_free": [0.9, 0.5], "stay_taken": 0.7}, 2, 60, 2000)
    assert {*heard[0].ravel()} == {SUCCESS, FAILURE} and {*heard[1:].ravel()} == {IDLE, BUSY}
    taken = np.isin(heard, (BUSY, FAILURE))
    assert taken[0].mean(axis=0) == pytest.approx([0.25, 0.625], abs=0.03)
    for channel, stay_free in enumerate([0.9, 0.5]):
        now = taken[:-1, :, channel]
        then = taken[1:, :, channel]
        assert [1 - then[~now].mean(), then[now].mean()] == pytest.approx(
            [stay_free, 0.7], abs=0.01
        )
    assert taken.all(axis=2).mean() == pytest.approx(0.25 * 0.625, abs=0.01)


@pytest.mark.parametrize("free", [0, 1])
def test_a_trace_loops_from_a_random_row(free):
    trace = np.array(OBSERVATION)[:, 1:]
    heard = heard_by_listeners({"trace": trace, "free": free}, 2, 11)
    taken = np.isin(heard, (BUSY, FAILURE)).transpose(1, 0, 2)
    loops = np.array([np.roll(np.tile(trace != free, (3, 1)), -row, 0)[:12] for row in range(5)])
    starts = (taken[:, None] == loops).all(axis=(2, 3))
    assert (starts.sum(axis=1) == 1).all() and starts.mean(axis=0) == pytest.approx(0.2, abs=0.07)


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
    heard = heard_by_listeners({"trace": [[1, 1]]}, 2, 1, 3, **fields)
    assert (heard[0] == FAILURE).all() and (heard[1] == expected).all()


def test_it_works_on_one_channel_and_counts_the_interference():
    scenario = Scenario(n_users=3, occupancy={"stay_free": 0.9, "stay_taken": 0.7})
    found = evaluate("aloha", scenario, slots=400_000)
    assert near(found, "sum_rate", 0.75 * 4 / 9) and near(found, "interference", 1 - 8 / 27)


def test_a_timeline_shows_when_a_channel_is_taken():
    env = gymnasium.make(
        "MacMem/Channel-v0", n_users=1, occupancy={"trace": [1]}, render_mode="ansi"
    )
    env.reset(seed=0), env.step([1]), env.step([0])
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
        ({"trace": OBSERVATION}, "columns for 3 channels, but n_channels is 2"),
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
    (trace := tmp_path / "band.csv").write_text("0,1\n1,1\n")
    (tmp_path / "s.toml").write_text('n_channels = 2\noccupancy = { Trace = "band.csv" }')
    scenario = load_scenario(tmp_path / "s.toml")
    record = json.loads(json.dumps(scenario.record()))
    assert Scenario(**record) == scenario and scenario.is_plain_data()
    trace.write_text("0,1\n1,0\n")
    assert load_scenario(tmp_path / "s.toml").record() != record
    with pytest.raises(MacMemError, match="csv has changed"):
        Scenario(**record)
    trace.unlink()
    kept = pickle.loads(pickle.dumps(scenario)).replace(n_users=3)
    assert kept.occupancy.taken_rows().tolist() == [2, 3]
    given = Scenario(occupancy={"trace": [0, 1]})
    with pytest.raises(MacMemError, match="give the scenario again"):
        Scenario(**given.record())
    assert not given.is_plain_data() and Scenario(**given.model_dump()) == given


def lines(pattern, start=0):
    return "".join(pattern.format(*row, i=i) + "\n" for i, row in enumerate(OBSERVATION, start))


PLAIN = lines("{},{},{}")
SAVED = {
    "plain": PLAIN,
    "header": f"ch 1,ch 2,ch 3\n{PLAIN}",
    "numbered header": f"1,2,3\n{PLAIN}",
    "header from pandas": f"0,1,2\n{PLAIN}",
    "frequencies": f"2412,2437,2462\n{PLAIN}",
    "channel numbers": f"1,6,11\n{PLAIN}",
    "numbers above an index": f"slot,1,6,11\n{lines('{i},{},{},{}')}",
    "units": f"time,a,b,c\ns,-,-,-\n{lines('{i}.5,{},{},{}')}",
    "date as a title": f"2024-01-01\n{lines('10:00:0{i},{},{},{}')}",
    "titles": f"Survey 1,,\n\nRoom,1,\n# 1 is taken\na,b,c\n{PLAIN}",
    "semicolons": f"sep=;\n{lines('{},0;{},00;{}')}",
    "tabs": f"Band 1\n{lines('{}	{}	{}')}",
    "bars": lines("| {} | {} | {} |"),
    "spaces": f"Run 1\nch 1  ch 2  ch 3\n{lines('  {}   {} {} ')}",
    "savetxt": lines("{:.18e} {:.18e} {:.18e}"),
    "quoted": lines('"{}", "{}", "{}"'),
    "truth": PLAIN.replace("0", "FALSE").replace("1", "True"),
    "empty rows": lines(",,\n{},{},{}\n") + "\x1a",
    "empty columns": lines(",{},{},,{},,"),
    "index": lines("{i},{},{},{}"),
    "index from pandas": f",0,1,2\n{lines('{i},{},{},{}')}",
    "named index": f"slot,0,1,2\n{lines('{i},{},{},{}', 1)}",
    "index and times": f"i;t;a;b;c\n{lines('{i};{i},5;{};{};{}', 1)}",
    "dates": lines("2024-01-01 00:00:0{i},{},{},{}"),
}


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_a_trace_is_read_as_spreadsheets_save_it(text):
    for ending, encoding in (("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r", "utf-16")):
        content = text.replace("\n", ending).encode(encoding)
        assert bit_table.read_bit_table(content, 64).tolist() == OBSERVATION


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        (b"Kan\xe4le\n1\n0", [[1], [0]]),
        (b"0,1\n1,0\n", [[0, 1], [1, 0]]),
        (b"1,1\n2,0\n3,0", [[1], [0], [0]]),
        (b"1,2\n1,0\n0,0\n", [[1, 0], [0, 0]]),
        (b",a\n0,1\n1,0\n", [[1], [0]]),
        (b"a,b\n0,1\n1,0\n", [[0, 1], [1, 0]]),
    ],
)
def test_short_and_narrow_traces(content, rows):
    assert bit_table.read_bit_table(content, 64).tolist() == rows


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows of zeros and ones"),
        ("a,b\n", "no rows of zeros and ones"),
        ("-91,-60\n-88,-62\n", "line 1, column 2: expected 0 or 1, got '-60'"),
        (f"0,x,1\n{PLAIN}", "line 1, column 2: .*'x'"),
        (f"0,5,1\n{PLAIN}", "line 1, column 2: .*'5'"),
        (f"{PLAIN}\n2,0,1\n", "line 7, column 1: .*'2'"),
        (f"{PLAIN}0,,1\n", "line 6, column 2 is empty"),
        (f"{PLAIN}0,1\n", "line 6, column 3 is empty"),
        (f"{PLAIN}0,1,1,1\n", "line 1, column 4 is empty"),
        (f"{PLAIN}Total,2,2\n", "line 6, column 1: .*'Total'"),
        (f"0,1\n{PLAIN}", "line 1, column 3 is empty"),
        (f"0,,1\n{PLAIN}", "line 1, column 2 is empty"),
        ("1,\n0,1\n1,1", "line 1, column 2 is empty"),
        (f"NA,1,0\n{PLAIN}", "line 1, column 1: .*'NA'"),
        (f"NaN,NaN,NaN\n{PLAIN}", "line 1, column 1: .*'NaN'"),
        (f"-1,-1,-1\n{PLAIN}", "line 1"),
        (f"0.5,0.5,0.5\n{PLAIN}", "line 1"),
        (f"0,1,5\n{PLAIN}", "line 1, column 3"),
        ("slot,a,b\n5,,\n6,1,0\n7,1,1", "line 2, column 2 is empty"),
        ("slot,a,b\n5,x,x\n6,1,0\n7,1,1", "line 2, column 2: .*'x'"),
        ("slot,a,b\n10:00:00,x,x\n10:00:01,1,0", "line 2, column 2: .*'x'"),
        ("t,ch,busy\n10:00:00,0,1\n10:00:00,1,0\n10:00:01,0,1", "line 2, column 1"),
        ("channel,t0,t1\nch1,0,1\nch2,1,1", "line 2, column 1: .*'ch1'"),
        ("1,0\n3,1\n2,1\n", "index that rises"),
        ("0,0.5\n1,0\n", "'0.5'"),
        ("001\n010\n011\n", "'001'|no rows"),
        ("0,1," * 33, "limit of 64 columns"),
        ("0,1," * 900, "limit of 64 columns"),
        ("1" * 30_000 + "x", "a line has over 20,000 characters"),
        (f",0,1\n{PLAIN}", "line 1, column 1 is empty"),
        ("0,1\n1,1\n2,0\nend,1", "line 4, column 1: .*'end'"),
        ("PK\x03\x04", "save the sheet as CSV"),
    ],
    ids=lambda text: text[:24],
)
def test_an_ambiguous_trace_is_refused_with_the_cause(content, cause):
    with pytest.raises(MacMemError, match=cause):
        bit_table.read_bit_table(content.encode(), 64)


@pytest.mark.parametrize("rows", [11, 200, 2000])
def test_an_oversized_trace_is_refused(rows, monkeypatch):
    monkeypatch.setattr(bit_table, "MAX_ROWS", 10)
    with pytest.raises(MacMemError, match="limit of 10 rows"):
        bit_table.read_bit_table(b"1\n" * rows, 64)
