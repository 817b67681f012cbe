"""The neural network beside the same one in torch, and `learn` beside sb3-contrib's learner."""

import math
import time
from collections.abc import Iterator

import numpy as np
import torch
from sb3_contrib import RecurrentPPO
from timing import Benchmark, Work, compare_rates, rates, within_budget

from macmem_agents import Limits, learn, make_vec_env
from macmem_agents.goals import Goal
from macmem_agents.learner.hyperparameters import DEFAULT_HYPERPARAMETERS
from macmem_agents.learner.tasks import Task
from macmem_agents.learner.trainer import Trainer
from macmem_agents.torch_state import training_state
from macmem_bench import compare
from macmem_env import Scenario
from macmem_env.policies.lstm.model import LSTMPolicy
from macmem_env.runtime.jit import CORES

_UNITS = 32


def benchmarks() -> Iterator[Benchmark]:
    scenario = Scenario()
    task = Task(Goal(scenario, Limits.of(scenario)), range(10, 11))
    trainer = Trainer([task], DEFAULT_HYPERPARAMETERS, units=_UNITS, seed=0, threads=CORES)

    for n_users in (960, 20_480):
        lstm = trainer.lstm()
        peers = [_torch_forward(lstm, n_users, threads) for threads in (1, CORES)]
        what = f"Forward pass, {n_users:,} users"
        yield _beside_quickest(what, _compiled_forward(lstm, n_users), "torch", peers, target=1.5)

    peers = [_recurrent_ppo(threads) for threads in (1, CORES)]
    yield _beside_quickest("macmem learn", _learner(trainer), "RecurrentPPO", peers, target=4)
    yield _verdict()


def _beside_quickest(
    what: str, ours: Work, peer: str, peer_works: list[Work], *, target: float
) -> Benchmark:
    rate, *peer_rates = rates(ours, *peer_works)
    unit = "user-steps"
    return compare_rates(
        what, rate, peer, max(peer_rates), target=target, unit=unit, peer_unit=unit
    )


def _verdict() -> Benchmark:
    """Only a policy that may win is simulated for the full time, so one that loses gives NaN."""
    lstm = learn(steps=40_000_000).policy
    start = time.perf_counter()
    won = compare([lstm], baselines=False).rows[0].verdict.beats_paper
    duration = time.perf_counter() - start if won else math.nan
    return within_budget("Verdict on a neural network", duration, budget=20)


def _random_observations(n_users: int) -> np.ndarray:
    """A type, a feedback and the type before, for each user."""
    return np.random.default_rng(0).integers([2, 4, 2], size=(n_users, 3)).astype(np.int16)


def _compiled_forward(lstm: LSTMPolicy, n_users: int) -> Work:
    observations = _random_observations(n_users)
    state = lstm.initial_state(n_users)
    return lambda: len(lstm.act(observations, state))


def _torch_forward(lstm: LSTMPolicy, n_users: int, threads: int) -> Work:
    """The same pass in torch. It looks its inputs up, which is quicker than one-hot products."""
    weights = {name: torch.tensor(tensor) for name, tensor in lstm.tensors.items()}
    observations = torch.tensor(_random_observations(n_users))
    output, cell = torch.zeros(2, n_users, _UNITS)

    @torch.inference_mode()
    def work() -> int:
        nonlocal output, cell
        torch.set_num_threads(threads)
        codes = (8 * observations[:, 0] + 2 * observations[:, 1] + observations[:, 2]).int()

        gates = weights["gates.by_code"].index_select(0, codes)
        gates.addmm_(output, weights["gates.by_output"])
        input_gate, forget_gate, candidate, output_gate = gates.chunk(4, dim=1)
        cell = forget_gate.sigmoid() * cell + input_gate.sigmoid() * candidate.tanh()
        output = output_gate.sigmoid() * cell.tanh()

        hidden = weights["hidden.by_code"].index_select(0, codes)
        hidden.addmm_(output, weights["hidden.by_output"]).relu_()
        logits = weights["result.by_code"].index_select(0, codes)
        logits.addmm_(hidden, weights["result.by_hidden"].T)
        return len(logits.sigmoid_())

    return work


def _learner(trainer: Trainer) -> Work:
    def work() -> int:
        before = trainer.steps
        with training_state():
            for _ in range(10):
                trainer.run_iteration(0.5)
        return trainer.steps - before

    return work


def _recurrent_ppo(threads: int) -> Work:
    """With the learner's observations, batch, single epoch and layers: an LSTM under two heads."""
    env = make_vec_env(
        DEFAULT_HYPERPARAMETERS.min_batch_users // 10, memory=1, reward="own", episode_length=10**6
    )
    rollout = env.num_envs * DEFAULT_HYPERPARAMETERS.num_steps
    layers = {"lstm_hidden_size": _UNITS, "net_arch": [_UNITS], "activation_fn": torch.nn.ReLU}
    model = RecurrentPPO(
        "MlpLstmPolicy",
        env,
        n_steps=DEFAULT_HYPERPARAMETERS.num_steps,
        batch_size=rollout // DEFAULT_HYPERPARAMETERS.min_minibatches,
        n_epochs=1,
        policy_kwargs=layers | {"shared_lstm": True, "enable_critic_lstm": False},
        seed=0,
    )

    def work() -> int:
        torch.set_num_threads(threads)
        model.learn(rollout, reset_num_timesteps=False)
        return rollout

    return work
