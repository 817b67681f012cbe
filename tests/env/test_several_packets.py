"""Models that deliver several packets, and models with modes."""

import math
from dataclasses import dataclass

import gymnasium
import numpy as np
import pytest
from scipy.stats import binom

from macmem_env import (
    Actor,
    Dynamics,
    MacMemError,
    Ratio,
    Scenario,
    check_variant,
    evaluate,
    load_scenario,
    tabulate,
)
from support import near, random_lstm

SLOTS = 300_000


@dataclass(frozen=True)
class Codes(Dynamics):
    """Each mode is a code of its own, on which a lone packet gets through."""

    modes: int = 3
    metrics = {"mean_mode": Ratio("modes", "sent")}

    @property
    def most_packets(self):
        return self.modes

    def deliver(self, state, slot, rng):
        same_mode = slot.mode[:, :, None] == slot.mode[:, None, :]
        return slot.transmitting & (same_mode.sum(axis=2) == 1)

    def advance(self, state, slot, rng):
        return {"modes": slot.mode, "sent": slot.transmitting}


class HalfLost(Dynamics):
    def deliver(self, state, slot, rng):
        return slot.delivered & (rng.random(slot.delivered.shape) < 0.5)


CODES = Scenario(n_users=4, critical_rate=0, dynamics=Codes())


@pytest.mark.parametrize(("most_packets", "n_channels"), [(2, 1), (3, 2)])
def test_aloha_with_several_decoded_packets_has_its_closed_form(most_packets, n_channels):
    fields = {"dynamics": {"most_packets": most_packets}, "n_channels": n_channels}
    scenario = load_scenario("MultiPacket-v0", critical_rate=0, **fields)
    metrics = evaluate("aloha:p=0.16", scenario, slots=SLOTS)

    senders = np.arange(most_packets + 1)
    per_channel = senders @ binom.pmf(senders, 10, 0.16 / n_channels)
    assert n_channels > 1 or per_channel == pytest.approx(0.904251, abs=1e-6)
    assert near(metrics, "sum_rate", n_channels * per_channel)
    assert near(metrics, "c_norm", per_channel / most_packets)


def test_aloha_under_rayleigh_fading_has_its_closed_form():
    """Three links of length 1, at the spacing and the exponent that give gains of 0.1^|i - j|."""
    path_loss = 2 / math.log10(3)
    in_a_row = {"spacing": math.sqrt(2), "path_loss": path_loss}
    xs = math.sqrt(2) * np.arange(3)
    placed = {"senders": [(5, x) for x in xs], "receivers": [(6, x) for x in xs]}
    for dynamics in (in_a_row, placed | {"path_loss": path_loss}):
        scenario = load_scenario("Links-v0", n_users=3, critical_rate=0, dynamics=dynamics)
        metrics = evaluate("aloha:p=0.5", scenario, slots=SLOTS)
        expected = [0.386909, 0.330288, 0.386909]
        assert 3 * np.array(metrics.shares) == pytest.approx(expected, abs=0.003)
        assert near(metrics, "sum_rate", sum(expected))


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        ({"senders": [(0, 0)]}, "must both have"),
        ({"senders": [(0, 0)], "receivers": [(0, 0)]}, "at some distance"),
        ({"senders": [(0, 0)], "receivers": [(0, 1)]}, "1 senders, but n_users is 10"),
        ({"threshold": -3}, "threshold must be above 0"),
    ],
)
def test_faulty_links_are_refused(dynamics, message):
    with pytest.raises(MacMemError, match=message):
        load_scenario("Links-v0", dynamics=dynamics)


@pytest.mark.parametrize(("spacing", "reach"), [(10, 0), (1, 1), (0.5, 2)])
def test_the_graph_of_links_follows_their_spacing(spacing, reach):
    """A link k places away spoils a packet if 5 (1 + (k spacing)^2)^-2 is above 1."""
    links = load_scenario("Links-v0", n_users=6, dynamics={"spacing": spacing})
    distances = abs(np.arange(6)[:, None] - np.arange(6))
    assert (links.conflict_graph.matrix == ((distances > 0) & (distances <= reach))).all()
    assert links.replace(conflicts="star").conflict_graph.degrees[0] == 5


def test_one_receiver_of_several_packets_has_no_graph():
    with pytest.raises(MacMemError, match="MultiPacket is one receiver"):
        load_scenario("MultiPacket-v0", conflicts="ring")


def test_a_model_that_spoils_packets_does_so_wherever_it_stands_in_the_list():
    multi_packet = load_scenario("MultiPacket-v0").dynamics
    for dynamics in ([HalfLost(), multi_packet], [multi_packet, HalfLost()]):
        metrics = evaluate("aloha:p=0.16", {"dynamics": dynamics, "critical_rate": 0}, slots=SLOTS)
        assert near(metrics, "sum_rate", 0.904251 / 2)

    on_a_ring = {"dynamics": HalfLost(), "conflicts": "ring", "critical_rate": 0}
    assert near(evaluate("aloha:p=0.5", on_a_ring, slots=SLOTS), "c_norm", 0.125)


def test_an_action_picks_a_mode():
    env = gymnasium.make("MacMem/Channel-v0", scenario=CODES, reward="throughput")
    env.reset(seed=0)
    observation, reward, *_ = env.step([1, 3, 3, 2])
    assert env.action_space == gymnasium.spaces.MultiDiscrete([4] * 4)
    assert observation.reshape(4, -1)[:, 1].tolist() == [2, 3, 3, 2] and reward == 2
    with pytest.raises(MacMemError, match="a mode from 1 to 3"):
        env.step([4, 0, 0, 0])
    check_variant(CODES)


@pytest.mark.parametrize("policy", ["aloha:p=0.6", lambda observations: 0.6])
def test_a_policy_that_only_transmits_picks_a_mode_at_random(policy):
    metrics = evaluate(policy, CODES, slots=SLOTS)
    assert near(metrics, "sum_rate", 4 * 0.6 * 0.8**3) and near(metrics, "mean_mode", 2)

    actions = Actor(policy, CODES, seed=0)(np.zeros((2000, 20), int))
    assert np.bincount(actions.ravel()) / 8000 == pytest.approx([0.4, 0.2, 0.2, 0.2], abs=0.02)


def test_a_neural_network_picks_a_mode_at_random(brief_simulations):
    assert near(evaluate(random_lstm(np.random.default_rng(0), CODES), CODES), "mean_mode", 2)


def test_a_users_own_policy_chooses_a_mode():
    def first_or_third(observations):
        return np.tile([0.5, 0.1, 0, 0.4], (len(observations), 1))

    metrics = evaluate(first_or_third, CODES, slots=SLOTS)
    assert near(metrics, "sum_rate", 4 * (0.1 * 0.9**3 + 0.4 * 0.6**3))
    assert near(metrics, "mean_mode", 2.6)
    with pytest.raises(MacMemError, match="not in which mode"):
        tabulate(first_or_third, CODES)


def test_a_user_who_is_held_back_or_has_no_packet_has_no_mode():
    class FirstHeld(Dynamics):
        def transmit(self, state, slot, rng):
            return slot.transmitting & (np.arange(4) > 0)

        def reward(self, state, slot):
            return slot.mode

    fields = {"dynamics": [FirstHeld(), Codes()], "arrival_rate": [1, 1, 1, 0], "reward": "none"}
    env = gymnasium.make("MacMem/Channel-v0", scenario=CODES.replace(**fields))
    env.reset(seed=0)
    env.step([0] * 4)
    assert env.step([3, 2, 1, 3])[4]["rewards"].tolist() == [0, 2, 1, 0]


def model_with(**members):
    return type("Mine", (Dynamics,), members)()


def deliver_all(self, state, slot, rng):
    return slot.transmitting


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"dynamics": model_with(deliver=deliver_all)}, "one packet .* higher most_packets"),
        ({"dynamics": model_with(deliver=deliver_all, most_packets=2)}, "at most 2 packets"),
        ({"dynamics": model_with(most_packets=2)}, "write a method deliver"),
        ({"dynamics": model_with(modes=2.5)}, "modes must be a whole number"),
        ({"dynamics": model_with(modes=65)}, "from 1 to 64"),
        ({"dynamics": [Codes(2), model_with(modes=3)]}, "differ in their number of modes"),
        ({"dynamics": Codes(), "n_channels": 2}, "modes needs a single channel"),
        ({"dynamics": Codes(), "n_users": 1001}, "up to 1,000"),
    ],
)
def test_a_faulty_model_is_refused(fields, message):
    with pytest.raises(MacMemError, match=message):
        evaluate("aloha:p=1", fields)
