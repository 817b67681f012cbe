"""Policies that choose channels: in each engine, in a file, in words and from `tabulate`."""

import json

import gymnasium
import numpy as np
import pytest

import macmem_env
from macmem_env import (
    FAILURE,
    Actor,
    MacMemError,
    NotExactError,
    Protocol,
    Scenario,
    evaluate,
    load_policy,
    load_protocol,
    save_protocol,
    tabulate,
)
from macmem_env.policies.automata.outline import Outline
from macmem_env.policies.automata.states import minimal
from macmem_env.policies.automata.words import in_words
from macmem_env.policies.lstm.file import save_lstm
from macmem_env.policies.protocol import TABLES
from macmem_env.simulation.compiled import CompiledSimulator
from macmem_env.simulation.general import GeneralSimulator
from macmem_env.simulation.lstm import LSTMSimulator
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from support import DATA, near, random_hopper, random_lstm

STAY = np.zeros((1, 2, 4))


def simulators(protocol, scenario, count=400):
    """The compiled one, and the general engine by the protocol's tables and by its `act`."""

    class Acting(Protocol):
        def act(self, inputs, state):
            return super().act(inputs, state)

    acting = Acting(**{name: getattr(protocol, name) for name in TABLES})
    general = scenario.replace(feedback=lambda slot, rng: slot.heard)
    pairs = (protocol, scenario), (protocol, general), (acting, scenario)
    options = EvaluationOptions(live=True)
    engines = [SimulationPlan(*pair, options).simulator(count) for pair in pairs]
    assert list(map(type, engines)) == [CompiledSimulator, GeneralSimulator, GeneralSimulator]
    return engines


@pytest.mark.parametrize("hops", [[0.5, 0.3, 0, 0.2], [0, 0, 0, 0, 0, 0, 1], [0, 0.5, 0.5]])
@pytest.mark.parametrize("n_channels", [2, 5])
def test_a_hop_counts_channels_on_from_the_tuned_one(hops, n_channels):
    protocol = Protocol([[1, 1]], STAY, hops=[[hops] * 2])
    expected = np.bincount(np.arange(len(hops)) % n_channels, hops, n_channels)
    for simulator in simulators(protocol, Scenario(n_channels=n_channels)):
        before = simulator.records.tunings.astype(int)
        simulator.run(1)
        made = (simulator.records.tunings - before).ravel() % n_channels
        counts = np.bincount(made, minlength=n_channels)
        assert counts / 4000 == pytest.approx(expected, abs=0.03)
        assert ((counts == 0) == (expected == 0)).all()


@pytest.mark.parametrize(("n_users", "n_channels"), [(5, 2), (7, 5), (70, 5)])
def test_the_engines_agree_on_a_protocol_that_reads_its_tuning(n_users, n_channels):
    protocol = random_hopper(np.random.default_rng(n_users), n_channels)
    protocol = protocol.replace(transmit=protocol.transmit * min(2 * n_channels / n_users, 1))
    scenario = Scenario(n_users=n_users, n_channels=n_channels, critical_rate=0.05)
    results = []
    for simulator in simulators(protocol, scenario, 3000 // n_users):
        simulator.scramble(6)
        scrambled = np.bincount(simulator.records.tunings.ravel()) / 3000
        totals = simulator.measure(150)
        shares = np.bincount(simulator.records.tunings.ravel()) / 3000
        results.append(
            [totals["successes"].sum() / totals["normal_slots"].sum(), *scrambled, *shares]
        )
    assert np.ptp(results, axis=0)[0] < 0.02 and np.ptp(results, axis=0).max() < 0.04


def test_planned_users_find_their_channels_and_a_restart_tunes_at_random():
    protocol = Protocol([[1, 1]], STAY, planned=True)
    assert protocol.uses_identities and not protocol.replace(planned=False).uses_identities
    for simulator in simulators(protocol, Scenario(n_users=5, n_channels=2)):
        simulator.run(1)
        assert (simulator.records.tunings == [0, 1, 0, 1, 0]).all()
        simulator.forget(np.broadcast_to(np.arange(5) == 0, (400, 5)))
        assert simulator.records.tunings.mean(axis=0) == pytest.approx([0.5, 1, 0, 1, 0], abs=0.08)


def test_a_plan_holds_across_lists_and_groups():
    always = Protocol([[1, 1]], STAY, planned=True)
    scenario = Scenario(n_users=3, n_channels=2)
    assert evaluate([always] * 3, scenario, slots=1000).shares == (0, 0.5, 0)
    mixed = Scenario(n_users=5, n_channels=5, groups=[{"policy": always, "users": 2}])
    assert evaluate(always, mixed, slots=1000).c_norm == 1


def test_an_actor_plays_a_lone_user_in_the_environment_of_all():
    env_id = "MacMem/PrimaryUsers-v0"
    for env in (gymnasium.make(env_id), gymnasium.make_vec(env_id, num_envs=4)):
        actor = Actor("myopic", "PrimaryUsers-v0")
        assert np.all(env.step(actor(env.reset(seed=0)[0]))[4]["outcome"])


def test_a_scramble_takes_even_the_rarest_hop():
    """On channel 2 a user stays for good, so only hops can bring more than half of them there."""
    hops = [[[1 - 1e-9, 1e-9]] * 2, [[1, 0]] * 2]
    protocol = Protocol(np.ones((2, 2)), np.zeros((2, 2, 4)), hops=hops, by_tuning=[[0, 1]] * 2)
    for simulator in simulators(protocol, Scenario(n_channels=2)):
        simulator.scramble(30)
        assert simulator.records.tunings.mean() > 0.95


def test_one_probability_means_the_tuned_channel():
    scenario = Scenario(n_users=2, n_channels=2)
    for policy in (lambda observations: np.ones(len(observations)), Protocol([[1, 1]], STAY)):
        env = gymnasium.make_vec("MacMem/Channel-v0", 50, scenario=scenario)
        observations = env.reset(seed=0)[0]
        assert (Actor(policy, scenario)(observations) == 1 + observations[:, 5::6]).all()


@pytest.mark.parametrize("observation", [None, "one-hot", "features"])
def test_an_actor_moves_myopic_on_after_each_failure(observation):
    scenario = Scenario(n_users=2, n_channels=5, observation=observation)
    env = gymnasium.make("MacMem/Channel-v0", scenario=scenario)
    actor = Actor("myopic", scenario)
    env.reset(seed=0)
    actor(env.step([4, 4])[0])  # its first slot, in which it stays
    observations = env.step([4, 4])[0]
    channels = []
    for _ in range(3):
        channels.append(actor(observations).tolist())
        observations = env.step(channels[-1])[0]
    assert channels == [[5, 5], [1, 1], [2, 2]]


def test_an_actor_keeps_the_plan_where_agents_take_turns():
    env = macmem_env.env(n_users=4, n_channels=2, max_cycles=2)
    actor = Actor(Protocol([[1, 1]], STAY, planned=True), env.unwrapped.scenario)
    actions = []
    env.reset(seed=0)
    for _ in range(8):
        actions.append(int(actor(env.last()[0])))
        env.step(actions[-1])
    assert actions == [1, 2] * 4


def first_columns(observations):
    return observations[:, :3]


@pytest.mark.parametrize(
    "fields", [{"observation": first_columns}, {"arrival_rate": 0.2, "observe_queue": True}]
)
def test_an_lstm_with_a_wider_observation_hops_alike_wherever_it_runs(fields):
    scenario = Scenario(n_users=4, n_channels=2, episode_length=150, **fields)
    lstm = random_lstm(np.random.default_rng(1), scenario).fitted_to(scenario)
    env = gymnasium.make_vec("MacMem/Channel-v0", 300, scenario=scenario)
    actor = Actor(lstm, scenario, seed=0)
    observations, _ = env.reset(seed=0)
    for _ in range(150):
        observations, *_, info = env.step(actor(observations))
    run = LSTMSimulator(lstm, scenario, 300, np.random.default_rng(0))
    run.run(150)
    recorded = LSTMSimulator(lstm, scenario, 300, np.random.default_rng(0))
    recorded.record(150, lstm)
    for totals in (run.totals(), recorded.totals()):
        c_norm = totals["successes"].sum() / totals["normal_slots"].sum()
        assert np.nanmean(info["c_norm"]) == pytest.approx(c_norm, abs=0.015)


@pytest.mark.parametrize(
    ("result", "cause"),
    [([0.5, 0.5], r"one per action, shape \(\d+, 3\)"), ([0.5, 0.5, 0.5], "must sum to 1")],
)
def test_probabilities_that_fit_no_actions_are_refused(result, cause):
    with pytest.raises(MacMemError, match=cause):
        evaluate(lambda observations: np.tile(result, (len(observations), 1)), {"n_channels": 2})


def test_what_has_no_exact_metrics_says_so():
    assert "do not cover n_channels" in evaluate("aloha", {"n_channels": 2}, slots=1000).note
    with pytest.raises(NotExactError, match="do not cover n_channels, occupancy"):
        evaluate("myopic", "PrimaryUsers-v0", method="exact")
    alone = evaluate(load_policy("aloha:p=0.1", {"n_channels": 5}))
    assert alone.method == "exact" and alone["sum_rate"] == pytest.approx(0.9**9)


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_a_protocol_that_reads_its_tuning_needs_its_channels(method):
    with pytest.raises(MacMemError, match="needs a scenario with n_channels = 2"):
        evaluate(random_hopper(np.random.default_rng(0), 2), method=method)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"hops": [[0.5, 0.5]] * 2}, "hops: expected 2 states x 2 types"),
        ({"hops": [[[0.5, 0.6]] * 2] * 2}, r"hops\[0\]\[0\]: expected probabilities that sum to 1"),
        ({"hops": [[[-1, 2]] * 2] * 2}, "expected a probability"),
        ({"by_tuning": [[0, 2], [0, 1]]}, r"by_tuning\[0\]\[1\]: expected a state from 0 to 1"),
        ({"by_tuning": [[1, 0], [0, 1]]}, "leads to itself"),
        ({"by_tuning": [[0], [1]]}, "2 to 64 channels"),
        ({"planned": True, "hops": [[[0, 1]] * 2] * 2}, "leave out hops"),
    ],
)
def test_unsound_tables_are_refused(tables, cause):
    with pytest.raises(MacMemError, match=cause):
        Protocol(np.ones((2, 2)), np.zeros((2, 2, 4)), **tables)


def test_files_keep_the_channels_under_a_new_version(tmp_path):
    rng = np.random.default_rng(0)
    scenario = Scenario(n_channels=2)
    for protocol in (random_hopper(rng, 2), load_policy("enhanced-split", scenario)):
        save_protocol(protocol, tmp_path / "p.json", overwrite=True)
        again = load_protocol(tmp_path / "p.json")
        assert all(np.array_equal(getattr(again, key), getattr(protocol, key)) for key in TABLES)
        assert json.loads((tmp_path / "p.json").read_text("utf-8"))["version"] == 3
    for hops, lstm in enumerate([random_lstm(rng), random_lstm(rng, scenario)]):
        save_lstm(lstm, path := tmp_path / f"{hops}.safetensors")
        assert load_policy(path).encoding.hops == hops


def test_the_files_of_earlier_versions_are_written_as_they_were(tmp_path):
    save_protocol(load_protocol(DATA / "protocol-v2.json"), tmp_path / "p.json")
    assert (tmp_path / "p.json").read_text("utf-8") == (DATA / "protocol-v2.json").read_text(
        "utf-8"
    )


@pytest.mark.parametrize(
    ("hops", "words"),
    [
        ([0, 1, 0], "Send (on the next channel)."),
        ([1 / 3] * 3, "Send (on any channel at random)."),
        ([0.8, 0.1, 0.1], "Send (on another channel at random with probability 0.2)."),
        (
            [0.5, 0, 0.5],
            "Send (so many channels on: 0 with probability 0.5, 2 with probability 0.5).",
        ),
    ],
)
def test_hops_are_put_in_words(hops, words):
    outline = Outline(Protocol([[1, 1]], STAY, hops=[[hops, [1, 0, 0]]]))
    assert in_words(outline, outline.rules[0]) == words


def test_states_that_differ_only_in_their_channels_stay_apart():
    assert len(minimal(load_policy("myopic")).states) == 2
    hops = [[[1, 0]] * 2, [[0, 1]] * 2, [[0, 1]] * 2]
    stays = np.arange(3).repeat(8).reshape(3, 2, 4)
    to_first = Protocol(np.ones((3, 2)), stays, hops=hops, by_tuning=[[0, 1], [0, 1], [0, 2]])
    outline = Outline(to_first)
    assert [in_words(outline, rule) for rule in outline.rules] == [
        "First, on channel 2 -> send-2. Send.",
        "First, on channel 1 -> send. Send (on the next channel). If critical, send (on the next "
        "channel).",
    ]


def test_tabulate_finds_myopic_and_needs_no_tuning_for_it():
    def after_a_failure_move_on(observations):
        return np.eye(6)[1 + (observations[:, -1] + (observations[:, 1] == FAILURE)) % 5]

    protocol = minimal(tabulate(after_a_failure_move_on, {"n_channels": 5}))
    assert protocol.by_tuning is None and protocol.hops[:, 0, :2].tolist() == [[1, 0], [0, 1]]
    assert near(evaluate(protocol, "PrimaryUsers-v0", slots=400_000), "sum_rate", 0.65)


@pytest.mark.parametrize("n_results", [1, 3])
def test_a_tabulated_function_gives_its_probabilities_along_an_episode(n_results):
    scenario = Scenario(n_users=3, n_channels=2, critical_rate=0.1)
    rng = np.random.default_rng(0)
    table = rng.dirichlet([1] * 3, scenario.input_sizes)

    def function(observations):
        return table[tuple(observations.T)] if n_results > 1 else table[tuple(observations.T)][:, 0]

    protocol = tabulate(function, scenario)
    env = gymnasium.make("MacMem/Channel-v0", scenario=scenario)
    observations = env.reset(seed=0)[0].reshape(3, -1)
    state = protocol.initial_state(3)
    for actions in rng.integers(3, size=(200, 3)):
        assert protocol.act(observations, state) == pytest.approx(function(observations))
        observations = env.step(actions)[0].reshape(3, -1)
