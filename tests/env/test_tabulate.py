"""`tabulate` on what people really pass."""

import numpy as np
import pytest
import torch
from torch import nn

from macmem_env import MacMemError, Scenario, tabulate

BY_OBSERVATION = [0.1, 0.0, 0.9, 0.5]
WANTED = tabulate(lambda rows: np.take(BY_OBSERVATION, rows[:, 1])).transmit


def embedding(rows):
    return nn.Embedding.from_pretrained(torch.tensor(BY_OBSERVATION)[:, None])(rows[:, 1])


def one_hot(rows):
    return nn.functional.one_hot(rows[:, 1], 4).float() @ torch.tensor(BY_OBSERVATION)


def in_double_precision(rows):
    heard = rows @ torch.eye(5, dtype=torch.float64)[1]
    return torch.tensor(BY_OBSERVATION)[heard.long()]


def in_place(rows):
    rows /= 4  # which whole numbers do not allow
    return np.take(BY_OBSERVATION, (rows[:, 1] * 4).astype(int))


@pytest.mark.parametrize("function", [embedding, one_hot, in_double_precision, in_place])
def test_a_function_gets_the_numbers_that_it_takes(function):
    assert tabulate(function).transmit == pytest.approx(WANTED)


def test_jax_with_an_indexed_update():
    jnp = pytest.importorskip("jax.numpy", reason="JAX is too large for the dev extra")

    def function(rows):
        return jnp.array(BY_OBSERVATION)[rows.at[:, 0].set(0)[:, :2].sum(axis=1)]

    assert tabulate(function).transmit == pytest.approx(WANTED)


def test_fractions_are_never_cut_to_whole_numbers():
    with pytest.raises(RuntimeError, match="indices"):
        tabulate(embedding, Scenario(observation=lambda rows: rows / 2))


@pytest.mark.parametrize(
    "function",
    [
        lambda rows: 1 / (1 + np.exp(rows[:, 1] - rows[:, 1].mean())),
        lambda rows: torch.softmax(rows[:, 1].float(), 0),
        lambda rows: 1 / len(rows),
        lambda rows: 0.1 * rows[:, 0].any(),
        nn.Sequential(nn.BatchNorm1d(5, track_running_stats=False), nn.Linear(5, 1), nn.Sigmoid()),
    ],
)
def test_a_function_that_looks_at_the_rest_of_its_batch_is_refused(function):
    with pytest.raises(MacMemError, match="rest of its batch"):
        tabulate(function)


def test_a_network_in_training_mode_is_refused_and_left_as_it_was():
    network = nn.Sequential(nn.BatchNorm1d(5), nn.Linear(5, 1), nn.Sigmoid())
    with pytest.raises(MacMemError, match=r"eval\(\)"):
        tabulate(lambda rows: network(rows))
    assert network.training and not network[0].running_mean.any()
    assert tabulate(network.eval()).transmit.std() > 0
