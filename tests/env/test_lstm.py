"""LSTM policies, checked against the paper's metrics, the general engine and plain NumPy."""

import itertools
import pickle

import gymnasium
import numba
import numpy as np
import pytest
from scipy.special import expit, logit

from macmem_env import Actor, MacMemError, Scenario, evaluate, load_policy, load_scenario
from macmem_env.files.fingerprint import fingerprint
from macmem_env.policies.lstm import forward
from macmem_env.policies.lstm.encoding import InputEncoding
from macmem_env.policies.lstm.file import save_lstm
from macmem_env.policies.lstm.model import LSTMPolicy, is_lstm
from macmem_env.scenarios import coverage
from macmem_env.scenarios.model import ROLES
from macmem_env.simulation.lstm import LSTMSimulator
from support import near, python, random_lstm, scenario_with

pytestmark = pytest.mark.filterwarnings("ignore:.*(no effect|place taken):RuntimeWarning")


def memoryless_lstm(by_feedback, rounding=1e-6):
    """It transmits with a probability for each last feedback, and always when critical."""
    zeros = random_lstm(np.random.default_rng(0), spread=0).tensors
    when_normal = np.repeat(by_feedback, 2)  # for either last type
    when_critical = np.ones(8)
    logits = np.clip(logit([when_normal, when_critical]), -30, 30)
    tensors = zeros | {"result.by_code": logits.reshape(-1, 1)}
    return LSTMPolicy(tensors, InputEncoding(), rounding=rounding)


def twin_simulators(lstm, scenario, *, n_networks, seed):
    first = LSTMSimulator(lstm, scenario, n_networks, np.random.default_rng(seed))
    second = LSTMSimulator(lstm, scenario, n_networks, np.random.default_rng(seed))
    return first, second


def random_observations(rng, count):
    return rng.integers([2, 4, 2, 4, 2], size=(count, 5))


def test_the_papers_protocol_as_an_lstm_has_its_metrics():
    metrics = evaluate(memoryless_lstm([0.1051, 0, 0.9, 0.4786]), threads=2)
    expected = {"c_norm": 0.804024, "d_crit": 1.529810, "access_delay": 113.4024, "c_cold": 0.79621}
    assert all(near(metrics, key, value) for key, value in expected.items())


@pytest.mark.parametrize(("units", "count"), [(32, 1), (32, 35), (64, 7), (32, 4101)])
def test_the_compiled_pass_follows_the_formula_of_the_manual(units, count):
    rng = np.random.default_rng(units + count)
    lstm = random_lstm(rng, units=units)
    weights = {name: tensor.astype(float) for name, tensor in lstm.tensors.items()}
    state = lstm.initial_state(count)
    output = np.zeros((count, units))
    cell = np.zeros((count, units))

    for _ in range(20):
        observations = random_observations(rng, count)
        code = observations[:, 0] * 8 + observations[:, 1] * 2 + observations[:, 2]
        gates = weights["gates.by_code"][code] + output @ weights["gates.by_output"]
        input_gate, forget_gate, candidate, output_gate = np.split(gates, 4, axis=1)
        cell = expit(forget_gate) * cell + expit(input_gate) * np.tanh(candidate)
        output = expit(output_gate) * np.tanh(cell)

        hidden = weights["hidden.by_code"][code] + output @ weights["hidden.by_output"]
        hidden = np.maximum(hidden, 0)
        logits = weights["result.by_code"][code, 0] + hidden @ weights["result.by_hidden"][0]
        assert lstm.act(observations, state) == pytest.approx(expit(logits), abs=2e-5)


def test_a_product_has_the_same_bits_with_few_registers_as_with_many(monkeypatch):
    rng = np.random.default_rng(0)
    start = rng.random((9, 64), np.float32)
    left = rng.random((9, 5), np.float32)
    right = rng.random((5, 64), np.float32)

    results = {False: [], True: []}
    for many_registers in results:
        monkeypatch.setattr(forward, "MANY_REGISTERS", many_registers)
        add_product = numba.njit(getattr(forward.add_product, "py_func", forward.add_product))
        for n_rows in range(1, 9):
            out = start.copy()
            add_product(out, n_rows, left, right)
            assert out[:n_rows] == pytest.approx((start + left @ right)[:n_rows], rel=1e-5)
            assert (out[n_rows:] == start[n_rows:]).all()
            results[many_registers].append(out)
    assert np.array_equal(results[False], results[True])


def test_every_pair_of_fields_plays_as_on_the_general_engine():
    fields = sorted(coverage.LSTM.fields & ROLES.keys() - {"observe_queue"})
    for pair in itertools.combinations(fields, 2):
        scenario = scenario_with(*pair)
        lstm = random_lstm(np.random.default_rng(0), scenario)
        fast, slow = twin_simulators(lstm, scenario, n_networks=3, seed=1)
        assert fast.compiled
        slow.compiled = False
        assert all(map(np.array_equal, fast.record(25, lstm), slow.record(25, lstm))), pair
        assert all(map(np.array_equal, fast.totals().values(), slow.totals().values())), pair


@pytest.mark.parametrize("n_channels", [1, 5])
def test_the_simulator_agrees_with_an_actor_in_the_environment(n_channels):
    scenario = load_scenario("Churn-v0", n_users=4, episode_length=400, n_channels=n_channels)
    lstm = random_lstm(np.random.default_rng(2), scenario)
    env = gymnasium.make_vec("MacMem/Channel-v0", 400, scenario=scenario)
    actor = Actor(lstm, scenario, seed=0)
    observations, _ = env.reset(seed=0)
    for _ in range(400):
        observations, *_, info = env.step(actor(observations))
    simulator = LSTMSimulator(lstm, scenario, 400, np.random.default_rng(0))
    totals = simulator.measure(400)
    throughputs = totals["successes"] / totals["normal_slots"]
    assert np.mean(info["c_norm"]) == pytest.approx(throughputs.mean(), abs=throughputs.std() / 4)


def test_threads_change_no_result():
    lstm = random_lstm(np.random.default_rng(3))
    one_thread = evaluate(lstm, slots=60_000, live=True, threads=1)
    two_threads = evaluate(lstm, slots=60_000, live=True, threads=2)
    assert one_thread == two_threads


def test_a_branch_has_events_and_leaves_its_trunk_alone():
    lstm = memoryless_lstm([0.1, 0, 0.9, 0.5])
    trunk, twin = twin_simulators(lstm, Scenario(), n_networks=8, seed=0)
    for simulator in (trunk, twin):
        simulator.stop_events()
    assert trunk.branch().record(200, lstm).types.any()
    rollout = trunk.record(200, lstm)
    assert not rollout.types.any()
    assert np.array_equal(rollout.actions, twin.record(200, lstm).actions)


def test_acting_leaves_an_lstm_unchanged():
    lstm = random_lstm(np.random.default_rng(8))
    twin = random_lstm(np.random.default_rng(8))
    for policy in (lstm, twin):
        policy.act(np.zeros((1, 3), int), policy.initial_state(1))
    assert lstm.encoding == twin.encoding
    assert fingerprint(lstm) == fingerprint(random_lstm(np.random.default_rng(8))) is not None


def test_it_runs_in_a_group_and_in_a_list_from_its_file(tmp_path, brief_simulations):
    path = tmp_path / "fifth.safetensors"
    save_lstm(memoryless_lstm([0.2] * 4), path)
    scenario = Scenario(n_users=3, critical_rate=0)
    group = 'groups = [{policy = "fifth.safetensors", users = 2}]'
    mixed = tmp_path / "mixed.toml"
    mixed.write_text(f"n_users = 3\ncritical_rate = 0\n{group}")
    for policy, where in (("aloha:p=0.5", mixed), (["aloha:p=0.5", path, path], scenario)):
        metrics = evaluate(policy, where, slots=100_000)
        assert near(metrics, "c_norm", 0.5 * 0.8**2 + 2 * 0.5 * 0.2 * 0.8)
    path.unlink()
    with pytest.raises(MacMemError, match="no such file"):
        load_scenario(mixed)


def test_it_takes_richer_feedback_and_more_levels_as_its_own_but_no_poorer():
    lstm = random_lstm(np.random.default_rng(4))
    observations = np.array([[1, 1, 1], [3, 4, 2], [0, 0, 0]])
    same, other, idle = lstm.act(observations, lstm.initial_state(3))
    assert same == other != idle
    with pytest.raises(MacMemError, match="needs 'paper' feedback"):
        evaluate(lstm, "AckOnly-v0")


def test_rounding_makes_near_certain_choices_certain():
    lstm = memoryless_lstm([0.019, 0.021, 0.979, 0.981], rounding=0.02)
    probabilities = lstm.act(np.array([[0, y, 0] for y in range(4)]), lstm.initial_state(4))
    assert probabilities == pytest.approx([0, 0.021, 0.979, 1], rel=1e-5)


def test_kernels_get_no_array_that_they_would_misread():
    lstm = random_lstm(np.random.default_rng(5))
    observations = np.zeros((4, 5), int)
    state = lstm.initial_state(4)
    for bad in (observations + 9, observations - 1, observations[0], observations[:, :2]):
        with pytest.raises(MacMemError, match="plain observations"):
            lstm.act(bad, state)
    for bad in (state[:3], state[:, :32], state.astype(float), np.asfortranarray(state)):
        with pytest.raises(MacMemError, match="a state from initial_state"):
            lstm.act(observations, bad)


def test_a_copy_and_a_subclass_act_as_they_say():
    class Silent(LSTMPolicy):
        def act(self, inputs, state):
            return np.zeros(len(inputs))

    lstm = random_lstm(np.random.default_rng(6))
    copy = pickle.loads(pickle.dumps(lstm))
    pair = {"n_users": 2, "message_length": 1}
    assert evaluate(copy, pair, slots=5000) == evaluate(lstm, pair, slots=5000)
    assert is_lstm(copy)
    assert evaluate(Silent(lstm.tensors, InputEncoding()), pair, slots=1000).c_norm == 0


def test_it_needs_neither_torch_nor_the_compiler(tmp_path):
    lstm = random_lstm(np.random.default_rng(7))
    observations = [[0, 1, 0], [1, 3, 0]]
    save_lstm(lstm, tmp_path / "net.safetensors")
    code = f"""
import sys, macmem_env
network = macmem_env.load_policy("net.safetensors")
print(*network.act({observations}, network.initial_state(2)), int("torch" in sys.modules))
"""
    printed = python("-c", code, cwd=tmp_path, NUMBA_DISABLE_JIT=1).split()
    expected = load_policy(tmp_path / "net.safetensors").act(observations, lstm.initial_state(2))
    assert [*map(float, printed)] == pytest.approx([*expected, 0], abs=1e-5)
