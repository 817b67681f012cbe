"""An SB3 model as a macmem policy: a protocol if its window is finite, else a network."""

import copy
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.utils import ConstantSchedule

from macmem_env import MacMemError, Policy, Scenario
from macmem_env.channel.components import Components
from macmem_env.policies.window import fits_in_a_protocol, window_protocol
from macmem_env.symbols import LAST_HEARD_COLUMN, N_COUNTERS, Array


def from_model(model: BaseAlgorithm, scenario: Scenario) -> Policy:
    """The model's policy as it is now. Later training does not change it."""
    return _from_network(_detached(model.policy), type(model).__name__, scenario)


def from_zip(path: Path, scenario: Scenario) -> Policy:
    """Load a saved model of any algorithm. This runs pickle: trust the file first."""
    if not zipfile.is_zipfile(path):
        raise MacMemError(f"{path}: not a zip file")
    try:
        with warnings.catch_warnings(action="ignore"):
            data, weights, _ = load_from_zip_file(path, device="cpu")
        spec: Any = data
        spaces_and_rate = spec["observation_space"], spec["action_space"], ConstantSchedule(0.0)
        network = spec["policy_class"](*spaces_and_rate, **spec["policy_kwargs"])
        network.load_state_dict(weights["policy"])
    except Exception as error:
        raise MacMemError(
            f"{path}: not a Stable-Baselines3 model that can be loaded: {error!r:.80}"
        ) from None
    return _from_network(network, path.stem, scenario)


def _detached(network: Any) -> Any:
    # A distribution holds the tensors of the last forward pass, which cannot be copied.
    distribution = getattr(network, "action_dist", None)
    return copy.deepcopy(network, {id(distribution): copy.copy(distribution)}).cpu()


def _from_network(network: Any, name: str, scenario: Scenario) -> Policy:
    network.set_training_mode(False)
    policy = _Network(network, name, scenario)
    setting = scenario.replace(**policy.input_fields())
    n_symbols = setting.input_sizes[LAST_HEARD_COLUMN]

    def chances(rows: Array) -> Array:
        return policy.act(rows, np.empty(0))

    if hasattr(network, "table"):
        protocol = network.table.protocol(chances)
    elif (
        policy.reads_window
        and not (policy.centralised or policy.recurrent or setting.counters)
        and (fits_in_a_protocol(setting.memory, n_symbols, typed=True))
    ):
        deaf = setting.alphabet == "ack"
        protocol = window_protocol(chances, setting.memory, n_symbols, typed=True, deaf=deaf)
    else:
        return policy
    return protocol.replace(name=name, provenance={"learned": True})


class _Network(Policy):
    """Probabilities straight from the network. A Q-network has none, so it acts greedily."""

    learned = True

    def __init__(self, network: Any, name: str, scenario: Scenario) -> None:
        self._network, self.name = network, name
        self.centralised = isinstance(network.action_space, spaces.MultiBinary)
        self.recurrent = isinstance(network, RecurrentPPO.policy_aliases["MlpLstmPolicy"])
        self._padding = getattr(network, "n_privileged", 0)
        n_users = scenario.n_agents if self.centralised else 1
        actions = spaces.MultiBinary(n_users) if self.centralised else spaces.Discrete(2)
        if network.action_space != actions:
            raise MacMemError(f"{name} acts in {network.action_space}, but {actions} is needed")
        space = network.observation_space
        self.reads_window = isinstance(space, spaces.MultiDiscrete) and not scenario.observation
        self._fields: dict[str, Any] = {}
        if self.reads_window:
            sizes = space.nvec[: len(space.nvec) // n_users - self._padding].tolist()
            counters = len(sizes) % 2 == 0
            memory = max((len(sizes) - N_COUNTERS * counters) // 2, 1)
            self._fields = {"memory": memory, "counters": counters}
            fits = tuple(sizes) == scenario.replace(**self._fields).input_sizes
        else:
            width = Components(scenario).input_space.shape[0]
            fits = scenario.observation is not None and space.shape == (width * n_users,)
        if not fits:
            raise MacMemError(f"{name} was trained on other inputs than this scenario gives")

    def input_fields(self) -> dict[str, Any]:
        return self._fields

    def initial_state(self, n_rows: int) -> Array:
        if not self.recurrent:
            return super().initial_state(n_rows)
        layers, _, width = self._network.lstm_hidden_state_shape
        return np.zeros((n_rows, 2, layers, width), np.float32)

    @torch.no_grad()
    def act(self, inputs: Array, state: Array) -> Array:
        network, flat = self._network, inputs.reshape(len(inputs), -1)
        rows = torch.as_tensor(np.pad(flat, ((0, 0), (0, self._padding))))
        if hasattr(network, "q_net"):
            return network.q_net(rows).argmax(dim=1).numpy()
        if self.recurrent:
            memory = tuple(torch.as_tensor(state).permute(1, 2, 0, 3).contiguous())
            law, memory = network.get_distribution(rows, memory, torch.zeros(len(rows)))
            state[:] = torch.stack(memory).permute(2, 0, 1, 3).numpy()
        else:
            law = network.get_distribution(rows)
        odds = law.distribution.logits.double()
        return torch.sigmoid(odds if self.centralised else odds[:, 1] - odds[:, 0]).numpy()
