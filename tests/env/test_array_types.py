"""No use of a public object reaches a kernel with arrays of the wrong type."""

import pickle

import gymnasium
import numpy as np
import pytest

from macmem_env import MacMemError, evaluate, load_policy


@pytest.mark.parametrize("id", ["MacMem/Node-v0", "MacMem/Churn-v0"])
def test_a_copy_with_read_only_arrays_plays_on(id):
    env = gymnasium.make_vec(id, 50, observation="features", reward="own")
    env.reset(seed=0)
    action = np.ones(env.action_space.shape, int)
    buffers = []
    env.step(action)
    packed = pickle.dumps(env, 5, buffer_callback=buffers.append)
    twin = pickle.loads(packed, buffers=[bytes(buffer) for buffer in buffers])
    np.testing.assert_equal(twin.step(action)[:4], env.step(action)[:4])


def test_rebinding_a_protocols_table_is_checked():
    protocol = load_policy("aloha")
    protocol.transmit = np.array([[0.25, 0.25]], np.float32)
    for method in ("exact", "simulate"):
        assert evaluate(protocol, {"n_users": 2}, method=method).c_norm == pytest.approx(
            0.375, 0.01
        )
    with pytest.raises(MacMemError, match="next"):
        protocol.transmit = np.zeros((3, 2))


def test_fractions_under_a_space_of_whole_numbers_are_refused():
    def halves(observations):
        return np.full((len(observations), 1), 0.5)

    halves.space = gymnasium.spaces.MultiDiscrete([2])
    with pytest.raises(MacMemError, match="declare a Box"):
        gymnasium.make("MacMem/Channel-v0", observation=halves).reset()
