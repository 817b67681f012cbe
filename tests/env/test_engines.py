"""Every pair of fields, on every engine that claims it, against stepping the environment.

Nothing here lists the fields: each brings its own example.
"""

import itertools
import math

import gymnasium
import numpy as np
import pytest

from macmem_env import FAILURE, Actor, MacMemError, Protocol, Scenario, evaluate
from macmem_env.channel.state import is_plain
from macmem_env.envs.single_agent_engine import SingleAgentEngine
from macmem_env.metrics.definitions import JAIN_KEYS
from macmem_env.metrics.intervals import Estimate, estimate, jackknife
from macmem_env.metrics.result import COLD_SLOTS
from macmem_env.metrics.tally import totals_of
from macmem_env.scenarios import coverage
from macmem_env.scenarios.model import ROLES, fields_with
from macmem_env.scenarios.roles import NETWORK
from macmem_env.simulation.compiled import CompiledSimulator
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from support import scenario_with

pytestmark = pytest.mark.filterwarnings("ignore:.*(no effect|place taken):RuntimeWarning")

PAIRS = list(itertools.combinations(ROLES, 2))
STANDARD_ERRORS = 4.5  # thousands of metrics are compared


def protocol_for(scenario):
    """It acts on every observation and level, sleeps while another user holds the channel, and
    often leaves it after a failure. It leaves at other times too, or users on a graph would slowly
    find channels of their own, and keep them for ever."""
    normal = [0.35, 0, 0.8, 0.3, 0.5]  # after idle, busy, success, failure and a collision
    symbols = range(5 if scenario.alphabet == "full" else 4)
    hops = [[[0.4, 0.6] if symbol == FAILURE else [0.9, 0.1]] * 3 for symbol in symbols]
    transmit = [[normal[symbol], 0.8, 0.4] for symbol in symbols]
    return Protocol(transmit, [[symbols] * 3 for _ in symbols], hops=hops)


def stepper(scenario, n_networks):
    """The environment's records, and a function that plays a slot."""
    env = gymnasium.make_vec("MacMem/Channel-v0", n_networks, scenario=scenario)
    actor = Actor(protocol_for(scenario), scenario, seed=1)
    observations, _ = env.reset(seed=1)

    def step():
        nonlocal observations
        actions = actor(observations).reshape(n_networks, -1)
        observations, _, terminated, _, _ = env.step(actions)
        return terminated

    return env._core.engine.records, step


def stepped_live(scenario, n_networks=300, slots=120):
    records, step = stepper(scenario.replace(round_slots=None), n_networks)
    for _ in range(slots):
        step()
    return estimate(scenario, totals_of(records))


def stepped_rounds(scenario, n_networks=700):
    """`c_norm` over a round's normal slots, and `d_crit` in the critical phase that ends it."""
    slots = scenario.round_slots or COLD_SLOTS
    records, step = stepper(scenario.replace(round_slots=slots), n_networks)
    for _ in range(slots):
        step()
    totals = {
        name: records.users[name].sum(axis=1) for name in ("successes", "messages", "lost_slots")
    }
    totals["slots"] = np.full(n_networks, slots * scenario.max_sum_rate)

    running = totals["messages"] > 0
    while running.any():
        ended = step() & running
        totals["lost_slots"][ended] = records.users["lost_slots"][ended].sum(axis=1)
        running &= ~ended

    throughput_key = "c_norm" if scenario.round_slots else "c_cold"

    def ratios(sums):
        return {
            throughput_key: sums["successes"] / sums["slots"],
            "d_crit": sums["lost_slots"] / sums["messages"],
        }

    return jackknife(ratios, totals)


def live_simulator(protocol, scenario, n_networks):
    return SimulationPlan(protocol, scenario, EvaluationOptions(live=True)).simulator(n_networks)


def simulated_live(scenario, n_networks=1000, slots=120):
    simulator = live_simulator(protocol_for(scenario), scenario, n_networks)
    assert isinstance(simulator, CompiledSimulator) == coverage.COMPILED.covers(scenario)
    simulator.run(slots)
    return simulator.estimates()


def evaluated(scenario, **options):
    metrics = evaluate(protocol_for(scenario), scenario, **options)
    return {key: Estimate(metrics[key], *metrics.interval(key)) for key in metrics.figures()}


def standard_error(metric):
    return max(metric.high - metric.value, metric.value - metric.low) / 2


def disagreements(estimates, stepped):
    """Both values of each metric of `stepped` on which the two differ by more than noise."""
    differing = {}
    for key, expected in stepped.items():
        error = math.hypot(standard_error(estimates[key]), standard_error(expected))
        if not math.isclose(estimates[key].value, expected.value, abs_tol=STANDARD_ERRORS * error):
            differing[key] = (estimates[key].value, expected.value)
    return differing


def episodes(id, scenario):
    """All that 70 networks return until past an episode's end, and the engine that played them."""
    others = {"others": protocol_for(scenario)} if "Node" in id else {}
    env = gymnasium.make_vec(id, 70, scenario=scenario, max_episode_steps=40, **others)
    draws = np.random.default_rng(0).random((48, *env.action_space.shape))
    channels = 1 + (draws / 0.3 * scenario.n_channels).astype(int)
    actions = np.where(draws < 0.3, channels, 0)

    outputs = []
    for *arrays, info in [env.reset(seed=2), *map(env.step, actions)]:
        outputs += arrays
        outputs += [value for value in info.values() if not isinstance(value, dict)]
    return np.concatenate([np.ravel(output) for output in outputs]), env._core.engine


def assert_plays_as_the_general_engine(id, scenario, monkeypatch):
    fast, engine = episodes(id, scenario)
    assert is_plain(engine.records)
    assert isinstance(engine, SingleAgentEngine) == ("Node" in id)

    with monkeypatch.context() as patch:
        patch.setattr(coverage.FastPath, "covers", lambda *_: False)
        general, engine = episodes(id, scenario)
    assert not is_plain(engine.records)
    assert not isinstance(engine, SingleAgentEngine)
    np.testing.assert_array_equal(fast, general)


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_every_engine_that_claims_a_pair_agrees_with_the_environment(pair, monkeypatch):
    try:
        scenario = scenario_with(*pair)
    except MacMemError:
        first, second = pair
        assert ROLES[first].yields_to == second or ROLES[second].yields_to == first
        return
    if coverage.PLAIN_SLOT.covers(scenario):
        assert_plays_as_the_general_engine("MacMem/Channel-v0", scenario, monkeypatch)
    if coverage.SINGLE_AGENT.covers(scenario):
        assert_plays_as_the_general_engine("MacMem/Node-v0", scenario, monkeypatch)
    if coverage.COMPILED.covers(scenario):
        assert not disagreements(simulated_live(scenario), stepped_live(scenario))
    if coverage.PROBES.covers(scenario) or scenario.round_slots:
        rounds = stepped_rounds(scenario)
        assert not disagreements(evaluated(scenario, method="simulate", slots=40_000), rounds)
        if coverage.EXACT.covers(scenario):
            assert not disagreements(evaluated(scenario, method="exact"), rounds)
    else:
        assert SimulationPlan(protocol_for(scenario), scenario, EvaluationOptions()).live


def test_no_path_is_left_out_of_the_test():
    """`LSTM` runs no protocol. Its pairs are played in `test_lstm.py`."""
    paths = {name for name, path in vars(coverage).items() if isinstance(path, coverage.FastPath)}
    assert paths == {"PLAIN_SLOT", "SINGLE_AGENT", "COMPILED", "PROBES", "EXACT", "LSTM"}


@pytest.mark.parametrize("name", [name for name in fields_with(NETWORK) if name != "round_slots"])
def test_an_engine_that_forgot_a_field_would_be_caught(name):
    """Rounds are no part of live traffic, and have a test of their own."""
    scenario = scenario_with(name)
    needs = ROLES[name].needs
    if needs and ROLES[needs].needs == name:  # neither does anything alone
        needs = ""
    without = scenario_with(needs) if needs else scenario_with()
    estimates = simulated_live(without)
    stepped = stepped_live(scenario)
    assert disagreements(
        estimates, {key: stepped[key] for key in stepped.keys() & estimates.keys()}
    )


def test_a_field_that_no_path_names_goes_to_the_general_engine():
    class Jammed(Scenario):
        jamming: float = 0.0

    for path in vars(coverage).values():
        if isinstance(path, coverage.FastPath):
            assert path.covers(Jammed()) and path.uncovered_fields(Jammed(jamming=0.5)) == [
                "jamming"
            ]
    assert "jamming" in evaluate("aloha", Jammed(n_users=2, jamming=0.5), slots=10_000).note


def test_a_round_ends_with_a_whole_alarm():
    scenario = Scenario(round_slots=100, alarm_size=3)
    assert evaluate("splitting", scenario).d_crit == pytest.approx(18.3, rel=0.04)
    # Without priority, each of three messages loses L (1 / s - 1) slots, s = p (1 - p)^(N - 1).
    small = scenario.replace(n_users=3, message_length=2)
    assert evaluate("aloha", small).d_crit == pytest.approx(2 * (27 / 4 - 1), rel=0.04)


@pytest.mark.parametrize("fields", [{}, {"hears": 3, "sensing_error": 0.01, "capture": 0.5}])
def test_the_compiled_simulator_agrees_in_a_network_of_several_words(fields):
    scenario = Scenario(n_users=130, critical_rate=0.05, **fields)
    protocol = Protocol([[0.01, 0.8], [0, 0.8], [0.8, 0.8], [0.3, 0.8]], [[range(4)] * 2] * 4)
    not_compiled = scenario.replace(feedback=lambda slot, rng: slot.heard)
    compiled = live_simulator(protocol, scenario, n_networks=150)
    general = live_simulator(protocol, not_compiled, n_networks=150)
    compiled.run(200)
    general.run(200)

    stepped = general.estimates()
    for key in JAIN_KEYS:  # no window has ended
        del stepped[key]
    assert not disagreements(compiled.estimates(), stepped)
