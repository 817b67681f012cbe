"""An SB3 model as a macmem policy: a protocol if its inputs are few enough, else a network."""

import copy
import inspect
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

from macmem_agents.sb3.model_inputs import Traces
from macmem_env import MacMemError, NotExactError, Policy, Scenario
from macmem_env.plugins import protocol_of, window_protocol
from macmem_env.settings import ROWS, fields_with_only
from macmem_env.symbols import Array


def from_model(model: BaseAlgorithm, scenario: Scenario) -> Policy:
    """The model's policy as it is now. Later training does not change it."""
    name = type(model).__name__
    return _from_network(_detached(model.policy), name, scenario, Traces(name, vars(model)))


def from_zip(path: Path, scenario: Scenario) -> Policy:
    """Load a saved model of any algorithm. This runs pickle: trust the file first."""
    if not zipfile.is_zipfile(path):
        raise MacMemError(f"{path}: not a zip file")
    try:
        with warnings.catch_warnings(action="ignore"):
            data, weights, _ = load_from_zip_file(path, device="cpu")
        spec: Any = data
        kind = spec["policy_class"]
        has_schedule = "lr_schedule" in inspect.signature(kind).parameters
        learns_by_gradient = has_schedule or hasattr(kind, "get_distribution")
        arguments = spec["observation_space"], spec["action_space"], ConstantSchedule(0.0)
        network = kind(*arguments[: 2 + learns_by_gradient], **spec["policy_kwargs"])
        network.load_state_dict(weights["policy"])
    except Exception as error:
        reason = "not a Stable-Baselines3 model that can be loaded"
        raise MacMemError(f"{path}: {reason}: {error!r:.80}") from None
    return _from_network(network, path.stem, scenario, Traces(str(path), spec, path))


def _detached(network: Any) -> Any:
    # A distribution holds the tensors of the last forward pass, which cannot be copied.
    distribution = getattr(network, "action_dist", None)
    return copy.deepcopy(network, {id(distribution): copy.copy(distribution)}).cpu()


def _from_network(network: Any, name: str, scenario: Scenario, traces: Traces) -> Policy:
    network.set_training_mode(False)
    policy = _Network(network, name, scenario, traces)
    if policy.centralised or policy.recurrent or callable(policy.setting.observation):
        return policy.fitted_to(scenario)
    try:
        if hasattr(network, "table") and policy.scaling is None:
            protocol = window_protocol(network.chances, network.table.recall)
        else:
            protocol = protocol_of(lambda rows: policy.act(rows, np.empty(0)), policy.setting)
    except NotExactError:
        return policy.fitted_to(scenario)
    return protocol.replace(name=name, provenance={"learned": True})


class _Network(Policy):
    """Probabilities straight from the network. One that has none, as a Q-network, acts greedily."""

    learned = True

    def __init__(self, network: Any, name: str, scenario: Scenario, traces: Traces) -> None:
        self._network, self.name = network, name
        self.centralised = not isinstance(network.action_space, spaces.Discrete)
        self.recurrent = isinstance(network, RecurrentPPO.policy_aliases["MlpLstmPolicy"])
        self._padding = getattr(network, "n_privileged", 0)
        n_users = scenario.n_agents if self.centralised else 1
        self._n_actions = _actions_in(network.action_space, n_users, scenario, name)
        self._unread = 0  # the last inputs of a row
        own = self._as_trained(scenario)
        self.setting, self.scaling = traces.inputs(own, n_users, self._padding)
        self.reads_window = self.setting.observation is None

    def fitted_to(self, scenario: Scenario) -> "_Network":
        """Unlike a protocol, a network needs the very rows that it was trained on."""
        given = self._as_trained(scenario).replace(**self.input_fields())
        if given.input_sizes != self.setting.input_sizes or (
            self.setting.observation == "features" and self.setting.n_users != scenario.n_users
        ):
            raise MacMemError(f"{self.name} was trained on other inputs than this scenario gives")
        return self

    def for_channels(self, n_channels: int) -> "_Network":
        """One that was trained on one channel keeps to the tuned one, and is not shown which."""
        if self._n_actions not in (2, 1 + n_channels):
            raise MacMemError(
                f"{self.name} needs a scenario with n_channels = {self._n_actions - 1}"
            )
        other = copy.copy(self)
        if self.setting.n_channels == 1 < n_channels and not callable(self.setting.observation):
            other._unread = n_channels if self.setting.observation else 1
        return other

    def _as_trained(self, scenario: Scenario) -> Scenario:
        same = self._n_actions == 1 + scenario.n_channels or callable(scenario.observation)
        return scenario if same else scenario.replace(n_channels=1, occupancy=None)

    def input_fields(self) -> dict[str, Any]:
        names = [n for n in fields_with_only(ROWS) if n != "observation" or not self.reads_window]
        custom = callable(self.setting.observation)
        return {} if custom else {name: getattr(self.setting, name) for name in names}

    def initial_state(self, n_rows: int) -> Array:
        if not self.recurrent:
            return super().initial_state(n_rows)
        layers, _, width = self._network.lstm_hidden_state_shape
        return np.zeros((n_rows, 2, layers, width), np.float32)

    @torch.no_grad()
    def act(self, inputs: Array, state: Array) -> Array:
        network, flat = (
            self._network,
            inputs[..., : inputs.shape[-1] - self._unread].reshape(len(inputs), -1),
        )
        flat = self.scaling(flat) if self.scaling else flat
        rows = torch.as_tensor(np.pad(flat, ((0, 0), (0, self._padding))))
        if not hasattr(network, "get_distribution"):
            greedy = network._predict(rows, deterministic=True).numpy()
            return greedy if self._n_actions == 2 else np.eye(self._n_actions)[greedy]
        if self.recurrent:
            memory = tuple(torch.as_tensor(state).permute(1, 2, 0, 3).contiguous())
            law, memory = network.get_distribution(rows, memory, torch.zeros(len(rows)))
            state[:] = torch.stack(memory).permute(2, 0, 1, 3).numpy()
        else:
            law = network.get_distribution(rows)
        parts = getattr(law, "distributions", None) or law.distribution
        if isinstance(parts, torch.distributions.Bernoulli):
            return torch.sigmoid(parts.logits.double()).numpy()
        logits = torch.stack([one.logits for one in parts], 1) if self.centralised else parts.logits
        if self._n_actions > 2:
            return logits.double().softmax(-1).numpy()
        return torch.sigmoid(logits[..., 1].double() - logits[..., 0].double()).numpy()


def _actions_in(space: Any, n_users: int, scenario: Scenario, name: str) -> int:
    """Those of each user: the scenario's, or the two of one channel."""
    count = 1 + scenario.n_channels
    needed: list[tuple[Any, int]] = [(spaces.Discrete(n), n) for n in (count, 2)]
    if not isinstance(space, spaces.Discrete):
        needed = [(spaces.MultiDiscrete([n] * n_users), n) for n in (count, 2)]
        needed.insert(0 if count == 2 else 2, (spaces.MultiBinary(n_users), 2))
    for known, n_actions in needed:
        if space == known:
            return n_actions
    raise MacMemError(f"{name} acts in {space}, but {needed[0][0]} is needed")
