"""SB3 models and the trainers where a model has modes."""

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from macmem_agents import distil, make_vec_env, train
from macmem_env import Dynamics, MacMemError, Ratio, Scenario, evaluate, load_policy
from support import near


class OnlyLoud(Dynamics):
    """Of two modes, only the second gets a lone packet through."""

    modes = 2
    metrics = {"loud_share": Ratio("loud", "sent")}

    def deliver(self, state, slot, rng):
        return slot.delivered & (slot.mode == 2)

    def advance(self, state, slot, rng):
        return {"loud": slot.mode == 2, "sent": slot.transmitting}


MODES = Scenario(n_users=2, memory=1, critical_rate=0, dynamics=OnlyLoud())
CHANNELS = Scenario(n_users=2, memory=1, n_channels=2)


def with_fixed_probabilities(env, probabilities):
    model = PPO("MlpPolicy", env, seed=0)
    layer = model.policy.action_net
    with torch.no_grad():
        layer.weight.zero_()
        layer.bias.copy_(torch.tensor(np.resize(probabilities, len(layer.bias))).log())
    return model


@pytest.mark.parametrize("centralised", [False, True])
def test_a_saved_model_chooses_a_mode(centralised, tmp_path, brief_simulations):
    env = make_vec_env(1, scenario=MODES)
    if centralised:
        env = gymnasium.make("MacMem/Channel-v0", scenario=MODES)
    with_fixed_probabilities(env, [0.6, 0.1, 0.3]).save(tmp_path / "model.zip")

    metrics = evaluate(tmp_path / "model.zip", MODES)
    assert near(metrics, "loud_share", 0.75) and near(metrics, "c_norm", 2 * 0.3 * 0.6)


def test_a_model_that_only_transmits_picks_a_mode_at_random(brief_simulations):
    model = with_fixed_probabilities(make_vec_env(1, n_users=2, memory=1), [0.5, 0.5])
    assert near(evaluate(model, MODES), "loud_share", 0.5)


def test_modes_and_channels_are_not_taken_for_each_other():
    of_modes, of_channels = (
        with_fixed_probabilities(make_vec_env(1, scenario=scenario), [0.6, 0.1, 0.3])
        for scenario in (MODES, CHANNELS)
    )
    with pytest.raises(MacMemError, match="needs a scenario with 2 modes"):
        evaluate(of_modes, CHANNELS)
    with pytest.raises(MacMemError, match="needs a scenario with 2 modes"):
        evaluate(load_policy(of_modes, MODES), MODES.replace(dynamics=None))
    with pytest.raises(MacMemError, match="among channels, and not among modes"):
        evaluate(of_channels, MODES)


def test_train_finds_the_mode_that_works(brief_simulations):
    result = train(MODES, steps=200_000)
    assert result.metrics["loud_share"] > 0.9


def test_distil_refuses_a_teacher_that_chooses_modes(brief_simulations):
    def loud(observations):
        return np.tile([0.5, 0, 0.5], (len(observations), 1))

    with pytest.raises(MacMemError, match="chooses among modes"):
        distil(loud, MODES)
