"""An SB3 model as a macmem policy: a protocol if its inputs are few enough, else a network."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BaseModel

from macmem_agents.sb3.model_file import read_model
from macmem_agents.sb3.model_inputs import Traces
from macmem_agents.torch_state import torch_defaults
from macmem_env.errors import MacMemError, NotExactError
from macmem_env.policies.base import Policy
from macmem_env.policies.tabulation import protocol_of
from macmem_env.policies.window import window_protocol
from macmem_env.scenarios.model import Scenario, fields_with_only
from macmem_env.scenarios.roles import OBSERVATION
from macmem_env.symbols import Array


def from_model(model: BaseAlgorithm, scenario: Scenario, trust: bool = False) -> Policy:
    """The model's policy as it is now. Later training does not change it."""
    name = type(model).__name__
    with torch_defaults():
        network = _detached(model.policy)
    return _from_network(network, name, scenario, Traces(name, vars(model), trust=trust))


def from_file(path: Path, scenario: Scenario, trust: bool) -> Policy:
    """Load a saved model of any algorithm. With `trust`, it may bring classes of its own."""
    network, attributes = read_model(path, trust)
    name = path.stem if path.suffix.lower() == ".zip" else path.name
    return _from_network(network, name, scenario, Traces(str(path), attributes, path, trust))


def provenance_of(notes: Mapping[str, Any]) -> dict[str, Any]:
    """From macmem's notes on a model's observation space. Those of earlier releases have only the
    fields that shape an observation."""
    scenario = notes.get("macmem_scenario") or notes.get("macmem_fields")
    return {"learned": True} | ({"scenario": scenario} if scenario else {})


def _detached(network: Any) -> Any:
    # A distribution holds the tensors of the last forward pass, which cannot be copied.
    distribution = getattr(network, "action_dist", None)
    return copy.deepcopy(network, {id(distribution): copy.copy(distribution)}).cpu().float()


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
    return protocol.replace(name=name, provenance=policy.provenance)


class _Network(Policy):
    """Probabilities straight from the network. One that has none, as a Q-network, acts greedily."""

    learned = True

    def __init__(self, network: Any, name: str, scenario: Scenario, traces: Traces) -> None:
        self._network = network
        self.name = name
        self.centralised = not isinstance(network.action_space, spaces.Discrete)
        self.recurrent = isinstance(network, RecurrentActorCriticPolicy)
        self._padding = getattr(network, "n_privileged", 0)
        n_users = scenario.n_agents if self.centralised else 1
        self._n_actions = _actions_in(network.action_space, n_users, scenario, name)
        notes = vars(traces.attributes["observation_space"])
        self.provenance = provenance_of(notes)
        channels = self.provenance.get("scenario", {}).get("n_channels", self._n_actions - 1)
        if channels != self._n_actions - 1:
            raise MacMemError(
                f"{name} has {self._n_actions} actions, but was trained on {channels} channels; "
                "train it without a wrapper that changes actions"
            )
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
        names = [
            n for n in fields_with_only(OBSERVATION) if n != "observation" or not self.reads_window
        ]
        custom = callable(self.setting.observation)
        return {} if custom else {name: getattr(self.setting, name) for name in names}

    def initial_state(self, n_rows: int) -> Array:
        if not self.recurrent:
            return super().initial_state(n_rows)
        layers, _, width = self._network.lstm_hidden_state_shape
        return np.zeros((n_rows, 2, layers, width), np.float32)

    def act(self, inputs: Array, state: Array) -> Array:
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            return self._probabilities(inputs, state)

    def _probabilities(self, inputs: Array, state: Array) -> Array:
        network = self._network
        flat = inputs[..., : inputs.shape[-1] - self._unread].reshape(len(inputs), -1)
        flat = self.scaling(flat) if self.scaling else flat
        if self._padding:  # for the columns that only a central critic reads
            flat = np.pad(flat, ((0, 0), (0, self._padding)))
        rows = torch.tensor(flat, device="cpu")
        if not hasattr(network, "get_distribution"):
            greedy = network._predict(rows, deterministic=True).numpy()
            return greedy if self._n_actions == 2 else np.eye(self._n_actions)[greedy]
        if type(network) is RecurrentActorCriticPolicy and not self.centralised:
            return self._chances(_step_of_lstm(network, rows, torch.from_numpy(state)))
        if self.recurrent:
            memory = tuple(torch.from_numpy(state).permute(1, 2, 0, 3).contiguous())
            law, memory = network.get_distribution(rows, memory, memory[0].new_zeros(len(rows)))
            state[:] = torch.stack(memory).permute(2, 0, 1, 3).numpy()
        else:
            law = network.get_distribution(rows)
        parts = getattr(law, "distributions", None) or law.distribution
        if isinstance(parts, torch.distributions.Bernoulli):
            return torch.sigmoid(parts.logits.double()).numpy()
        logits = torch.stack([one.logits for one in parts], 1) if self.centralised else parts.logits
        return self._chances(logits)

    def _chances(self, logits: torch.Tensor) -> Array:
        if self._n_actions > 2:
            return logits.double().softmax(-1).numpy()
        return torch.sigmoid(logits[..., 1].double() - logits[..., 0].double()).numpy()


def _step_of_lstm(network: Any, rows: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
    """The logits of the stock recurrent policy, whose `state` is updated in place. Such a policy is
    played long, and its own `get_distribution` takes twice the time for a single step."""
    latent = BaseModel.extract_features(network, rows, network.pi_features_extractor)
    for layer, weights in enumerate(network.lstm_actor.all_weights):
        memory = state[:, :, layer]
        latent, cell = torch.lstm_cell(latent, memory.unbind(1), *weights)
        memory[:, 0] = latent
        memory[:, 1] = cell
    logits: torch.Tensor = network.action_net(network.mlp_extractor.forward_actor(latent))
    return logits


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
