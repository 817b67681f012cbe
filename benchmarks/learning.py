"""The neural network beside the same one in torch, and `learn` beside sb3-contrib's learner."""

import math
import time
from collections.abc import Iterator

import numpy as np
import torch
from sb3_contrib import RecurrentPPO
from timing import Line, Work, per_second, rates

from macmem_agents import Limits, learn, make_vec_env
from macmem_agents.goals import Goal
from macmem_agents.learner.recipe import RECIPE
from macmem_agents.learner.tasks import Task
from macmem_agents.learner.trainer import Trainer
from macmem_agents.torch_state import training_state
from macmem_bench import compare
from macmem_env import Scenario
from macmem_env.policies.lstm.model import LSTMPolicy
from macmem_env.runtime.jit import CORES

_UNITS = 32


def lines() -> Iterator[Line]:
    scenario = Scenario()
    task = Task(Goal(scenario, Limits.of(scenario)), range(10, 11))
    trainer = Trainer([task], RECIPE, _UNITS, 0, CORES)
    for users in (960, 20_480):
        network = trainer.network()
        own, *theirs = rates(
            _compiled(network, users), *(_in_torch(network, users, count) for count in (1, CORES))
        )
        yield _beside(f"Forward pass, {users:,} users", own, "torch", max(theirs), 1.5)
    own, *theirs = rates(_learner(trainer), *(_recurrent_ppo(count) for count in (1, CORES)))
    yield _beside("macmem learn", own, "RecurrentPPO", max(theirs), 4)
    learned = learn(steps=40_000_000).policy  # only one that may win is watched for the full time
    start = time.perf_counter()
    won = compare([learned], baselines=False).rows[0].verdict.beats_paper
    seconds = time.perf_counter() - start if won else math.nan
    yield Line("Verdict on a neural network", f"{seconds:.2g} s", "20 s", seconds / 20, 1, True)


def _beside(what: str, own: float, peer: str, theirs: float, target: float) -> Line:
    beside = f"{peer}, {per_second(theirs, 'user-steps')}"
    return Line(what, per_second(own, "user-steps"), beside, own / theirs, target)


def _rows(users: int) -> np.ndarray:
    return np.random.default_rng(0).integers([2, 4, 2], size=(users, 3)).astype(np.int16)


def _compiled(network: LSTMPolicy, users: int) -> Work:
    rows = _rows(users)
    state = network.initial_state(users)
    return lambda: len(network.act(rows, state))


def _in_torch(network: LSTMPolicy, users: int, threads: int) -> Work:
    """From rows to probabilities, with a lookup for the inputs, which is quicker than one-hot."""
    own = {name: torch.tensor(tensor) for name, tensor in network.tensors.items()}
    rows = torch.tensor(_rows(users))
    state = [*torch.zeros(2, users, _UNITS)]

    @torch.inference_mode()
    def work() -> int:
        torch.set_num_threads(threads)
        codes = (8 * rows[:, 0] + 2 * rows[:, 1] + rows[:, 2]).int()
        gates, hidden, direct = (
            own[f"{layer}.by_code"].index_select(0, codes)
            for layer in ("gates", "hidden", "result")
        )
        taken, kept, offered, shown = gates.addmm_(state[0], own["gates.by_output"]).chunk(4, 1)
        state[1] = kept.sigmoid() * state[1] + taken.sigmoid() * offered.tanh()
        state[0] = shown.sigmoid() * state[1].tanh()
        hidden.addmm_(state[0], own["hidden.by_output"]).relu_()
        return len(direct.addmm_(hidden, own["result.by_hidden"].T).sigmoid_())

    return work


def _learner(trainer: Trainer) -> Work:
    def work() -> int:
        before = trainer.steps
        with training_state():
            for _ in range(10):
                trainer.advance(0.5)
        return trainer.steps - before

    return work


def _recurrent_ppo(threads: int) -> Work:
    """With the learner's rows, batch and one epoch, and its layers: one LSTM under two heads."""
    env = make_vec_env(RECIPE.fewest_users // 10, memory=1, reward="own", episode_length=10**6)
    rollout = env.num_envs * RECIPE.stretch
    layers = {"lstm_hidden_size": _UNITS, "net_arch": [_UNITS], "activation_fn": torch.nn.ReLU}
    model = RecurrentPPO(
        "MlpLstmPolicy",
        env,
        n_steps=RECIPE.stretch,
        batch_size=rollout // RECIPE.fewest_minibatches,
        n_epochs=1,
        policy_kwargs=layers | {"shared_lstm": True, "enable_critic_lstm": False},
        seed=0,
    )

    def work() -> int:
        torch.set_num_threads(threads)
        model.learn(rollout, reset_num_timesteps=False)
        return rollout

    return work
