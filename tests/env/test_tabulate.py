"""`tabulate` on what people really pass."""

import numpy as np
import pytest
import torch
from torch import nn

from macmem_env import MacMemError, Scenario, tabulate

BY_OBSERVATION = [0.1, 0.0, 0.9, 0.5]
WANTED = tabulate(lambda observations: np.take(BY_OBSERVATION, observations[:, 1])).transmit


def embedding(observations):
    return nn.Embedding.from_pretrained(torch.tensor(BY_OBSERVATION)[:, None])(observations[:, 1])


def one_hot(observations):
    return nn.functional.one_hot(observations[:, 1], 4).float() @ torch.tensor(BY_OBSERVATION)


def in_double_precision(observations):
    feedback = observations @ torch.eye(5, dtype=torch.float64)[1]
    return torch.tensor(BY_OBSERVATION)[feedback.long()]


def in_place(observations):
    observations /= 4  # which whole numbers do not allow
    return np.take(BY_OBSERVATION, (observations[:, 1] * 4).astype(int))


@pytest.mark.parametrize("function", [embedding, one_hot, in_double_precision, in_place])
def test_a_function_gets_the_numbers_that_it_takes(function):
    assert tabulate(function).transmit == pytest.approx(WANTED)


def test_jax_with_an_indexed_update():
    jnp = pytest.importorskip("jax.numpy", reason="JAX is too large for the dev extra")

    def function(observations):
        return jnp.array(BY_OBSERVATION)[observations.at[:, 0].set(0)[:, :2].sum(axis=1)]

    assert tabulate(function).transmit == pytest.approx(WANTED)


def test_fractions_are_never_cut_to_whole_numbers():
    with pytest.raises(RuntimeError, match="indices"):
        tabulate(embedding, Scenario(observation=lambda observations: observations / 2))


@pytest.mark.parametrize(
    "function",
    [
        lambda observations: 1 / (1 + np.exp(observations[:, 1] - observations[:, 1].mean())),
        lambda observations: torch.softmax(observations[:, 1].float(), 0),
        lambda observations: 1 / len(observations),
        lambda observations: 0.1 * observations[:, 0].any(),
        nn.Sequential(nn.BatchNorm1d(5, track_running_stats=False), nn.Linear(5, 1), nn.Sigmoid()),
    ],
)
def test_a_function_that_looks_at_the_rest_of_its_batch_is_refused(function):
    with pytest.raises(MacMemError, match="rest of its batch"):
        tabulate(function)


def test_a_neural_network_in_training_mode_is_refused_and_left_as_it_was():
    network = nn.Sequential(nn.BatchNorm1d(5), nn.Linear(5, 1), nn.Sigmoid())
    with pytest.raises(MacMemError, match=r"eval\(\)"):
        tabulate(lambda observations: network(observations))
    assert network.training and not network[0].running_mean.any()
    assert tabulate(network.eval()).transmit.std() > 0
