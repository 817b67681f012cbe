"""Neural networks as policies: against the paper's figures, the general engine and plain NumPy."""

import itertools
import pickle

import gymnasium
import numba
import numpy as np
import pytest
from scipy.special import logit

from macmem_env import Actor, MacMemError, Scenario, evaluate, load_policy, load_scenario
from macmem_env.files.fingerprint import fingerprint
from macmem_env.policies.lstm import forward
from macmem_env.policies.lstm.file import save_lstm
from macmem_env.policies.lstm.model import LSTMPolicy, is_lstm
from macmem_env.policies.lstm.reading import InputEncoding
from macmem_env.scenarios import coverage
from macmem_env.scenarios.model import ROLES
from macmem_env.simulation.lstm import LSTMSimulator
from support import near, python, random_lstm, scenario_with

pytestmark = pytest.mark.filterwarnings("ignore:.*(no effect|place taken):RuntimeWarning")


def without_memory(normal, rounding=1e-6):
    """It sends with a chance for each last observation, and always when critical."""
    blank = random_lstm(np.random.default_rng(0), spread=0).tensors
    log_odds = np.clip(logit([np.repeat(normal, 2), np.ones(8)]), -30, 30)
    return LSTMPolicy(
        blank | {"result.by_code": log_odds.reshape(-1, 1)}, InputEncoding(), rounding=rounding
    )


def random_rows(rng, count):
    return rng.integers([2, 4, 2, 4, 2], size=(count, 5))


def test_the_papers_protocol_as_a_network_has_its_figures():
    found = evaluate(without_memory([0.1051, 0, 0.9, 0.4786]), threads=2)
    known = {"c_norm": 0.804024, "d_crit": 1.529810, "access_delay": 113.4024, "c_cold": 0.79621}
    assert all(near(found, key, value) for key, value in known.items())


@pytest.mark.parametrize(("units", "count"), [(32, 1), (32, 35), (64, 7), (32, 4101)])
def test_the_compiled_pass_follows_the_formula_of_the_manual(units, count):
    rng = np.random.default_rng(units + count)
    network = random_lstm(rng, units=units)
    own = {name: tensor.astype(float) for name, tensor in network.tensors.items()}
    state = network.initial_state(count)
    (output, cell) = np.zeros((2, count, units))
    for _ in range(20):
        rows = random_rows(rng, count)
        code = rows[:, 0] * 8 + rows[:, 1] * 2 + rows[:, 2]
        i, f, g, o = np.split(own["gates.by_code"][code] + output @ own["gates.by_output"], 4, 1)
        cell = cell / (1 + np.exp(-f)) + np.tanh(g) / (1 + np.exp(-i))
        output = np.tanh(cell) / (1 + np.exp(-o))
        hidden = np.maximum(own["hidden.by_code"][code] + output @ own["hidden.by_output"], 0)
        log_odds = own["result.by_code"][code, 0] + hidden @ own["result.by_hidden"][0]
        assert network.act(rows, state) == pytest.approx(1 / (1 + np.exp(-log_odds)), abs=2e-5)


def test_a_product_has_the_same_bits_with_few_registers_as_with_many(monkeypatch):
    rng = np.random.default_rng(0)
    start, left, right = (rng.random(size, np.float32) for size in ((9, 64), (9, 5), (5, 64)))
    found = []
    for many in (False, True):
        monkeypatch.setattr(forward, "MANY_REGISTERS", many)
        add_product = numba.njit(getattr(forward.add_product, "py_func", forward.add_product))
        for rows in range(1, 9):
            found.append(start.copy())
            add_product(found[-1], rows, left, right)
            assert found[-1][:rows] == pytest.approx((start + left @ right)[:rows], rel=1e-5)
            assert (found[-1][rows:] == start[rows:]).all()
    assert np.array_equal(found[:8], found[8:])


def test_every_pair_of_fields_plays_as_on_the_general_engine():
    fields = sorted(coverage.LSTM.fields & ROLES.keys() - {"observe_queue"})
    for pair in itertools.combinations(fields, 2):
        scenario = scenario_with(*pair)
        network = random_lstm(np.random.default_rng(0), scenario)
        fast, slow = (LSTMSimulator(network, scenario, 3, np.random.default_rng(1)) for _ in "ab")
        assert fast.compiled
        slow.compiled = False
        assert all(map(np.array_equal, fast.record(25, network), slow.record(25, network))), pair
        assert all(map(np.array_equal, fast.totals().values(), slow.totals().values())), pair


@pytest.mark.parametrize("n_channels", [1, 5])
def test_the_simulator_agrees_with_an_actor_in_the_environment(n_channels):
    scenario = load_scenario("Churn-v0", n_users=4, episode_length=400, n_channels=n_channels)
    network = random_lstm(np.random.default_rng(2), scenario)
    env = gymnasium.make_vec("MacMem/Channel-v0", 400, scenario=scenario)
    actor = Actor(network, scenario, seed=0)
    (rows, _) = env.reset(seed=0)
    for _ in range(400):
        rows, *_, info = env.step(actor(rows))
    simulator = LSTMSimulator(network, scenario, 400, np.random.default_rng(0))
    totals = simulator.measure(400)
    shares = totals["successes"] / totals["normal"]
    assert np.mean(info["c_norm"]) == pytest.approx(shares.mean(), abs=shares.std() / 4)


def test_threads_change_no_result():
    network = random_lstm(np.random.default_rng(3))
    one, two = (evaluate(network, slots=60_000, live=True, threads=count) for count in (1, 2))
    assert one == two


def test_a_branch_has_events_and_leaves_its_trunk_alone():
    network = without_memory([0.1, 0, 0.9, 0.5])
    trunk, twin = (LSTMSimulator(network, Scenario(), 8, np.random.default_rng(0)) for _ in "ab")
    for simulator in (trunk, twin):
        simulator.stop_events()
    assert trunk.branch().record(200, network).types.any()
    after = trunk.record(200, network)
    assert not after.types.any() and np.array_equal(
        after.actions, twin.record(200, network).actions
    )


def test_running_a_network_leaves_it_what_it_was():
    network, twin = (random_lstm(np.random.default_rng(8)) for _ in "ab")
    for one in (network, twin):
        one.act(np.zeros((1, 3), int), one.initial_state(1))
    assert network.reading == twin.reading
    assert fingerprint(network) == fingerprint(random_lstm(np.random.default_rng(8))) is not None


def test_it_runs_in_a_group_and_in_a_list_from_its_file(tmp_path, brief_simulations):
    save_lstm(without_memory([0.2] * 4), path := tmp_path / "fifth.safetensors")
    scenario = Scenario(n_users=3, critical_rate=0)
    group = 'groups = [{policy = "fifth.safetensors", users = 2}]'
    (mixed := tmp_path / "mixed.toml").write_text(f"n_users = 3\ncritical_rate = 0\n{group}")
    for policy, where in (("aloha:p=0.5", mixed), (["aloha:p=0.5", path, path], scenario)):
        found = evaluate(policy, where, slots=100_000)
        assert near(found, "c_norm", 0.5 * 0.8**2 + 2 * 0.5 * 0.2 * 0.8)
    path.unlink()
    with pytest.raises(MacMemError, match="no such file"):
        load_scenario(mixed)


def test_it_takes_richer_feedback_and_more_levels_as_its_own_but_no_poorer():
    network = random_lstm(np.random.default_rng(4))
    rows = np.array([[1, 1, 1], [3, 4, 2], [0, 0, 0]])
    same, other, idle = network.act(rows, network.initial_state(3))
    assert same == other != idle
    with pytest.raises(MacMemError, match="needs 'paper' feedback"):
        evaluate(network, "AckOnly-v0")


def test_rounding_makes_near_certain_choices_certain():
    network = without_memory([0.019, 0.021, 0.979, 0.981], rounding=0.02)
    chances = network.act(np.array([[0, y, 0] for y in range(4)]), network.initial_state(4))
    assert chances == pytest.approx([0, 0.021, 0.979, 1], rel=1e-5)


def test_kernels_get_no_array_that_they_would_misread():
    network = random_lstm(np.random.default_rng(5))
    rows = np.zeros((4, 5), int)
    state = network.initial_state(4)
    for bad in (rows + 9, rows - 1, rows[0], rows[:, :2]):
        with pytest.raises(MacMemError, match="plain input rows"):
            network.act(bad, state)
    for bad in (state[:3], state[:, :32], state.astype(float), np.asfortranarray(state)):
        with pytest.raises(MacMemError, match="a state from initial_state"):
            network.act(rows, bad)


def test_a_copy_and_a_subclass_act_as_they_say():
    class Silent(LSTMPolicy):
        def act(self, inputs, state):
            return np.zeros(len(inputs))

    network = random_lstm(np.random.default_rng(6))
    copy = pickle.loads(pickle.dumps(network))
    pair = {"n_users": 2, "message_length": 1}
    assert evaluate(copy, pair, slots=5000) == evaluate(network, pair, slots=5000)
    assert is_lstm(copy)
    assert evaluate(Silent(network.tensors, InputEncoding()), pair, slots=1000).c_norm == 0


def test_it_needs_neither_torch_nor_the_compiler(tmp_path):
    network = random_lstm(np.random.default_rng(7))
    rows = [[0, 1, 0], [1, 3, 0]]
    save_lstm(network, tmp_path / "net.safetensors")
    code = f"""
import sys, macmem_env
network = macmem_env.load_policy("net.safetensors")
print(*network.act({rows}, network.initial_state(2)), int("torch" in sys.modules))
"""
    printed = python("-c", code, cwd=tmp_path, NUMBA_DISABLE_JIT=1).split()
    expected = load_policy(tmp_path / "net.safetensors").act(rows, network.initial_state(2))
    assert [*map(float, printed)] == pytest.approx([*expected, 0], abs=1e-5)
