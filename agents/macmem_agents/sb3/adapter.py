"""An SB3 model as a macmem policy: a protocol if it has few enough observations to tabulate, and
otherwise a wrapper that runs its neural network."""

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

from macmem_agents.sb3.model_file import provenance_of, read_model
from macmem_agents.sb3.model_inputs import TrainingEvidence
from macmem_agents.sb3.table_policy import TablePolicy
from macmem_agents.torch_state import torch_defaults
from macmem_env.channel.custom.observer import observation_space_of
from macmem_env.errors import MacMemError, NotExactError
from macmem_env.policies.base import Policy
from macmem_env.policies.compatibility import require_same_entries
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.tabulation import protocol_of
from macmem_env.policies.window import window_protocol
from macmem_env.scenarios.inputs import ObservationLayout
from macmem_env.scenarios.model import Scenario, fields_with_only
from macmem_env.scenarios.roles import OBSERVATION
from macmem_env.symbols import Array

_ONE_CHANNEL_ACTIONS = 2  # to wait, or to transmit


def from_model(model: BaseAlgorithm, scenario: Scenario, *, trust: bool = False) -> Policy:
    """The model's policy as it is now. Later training does not change it."""
    name = type(model).__name__
    with torch_defaults():
        module = _copy_to_cpu(model.policy)
    return _as_policy(module, name, scenario, TrainingEvidence(name, vars(model), trust=trust))


def from_file(path: Path, scenario: Scenario, *, trust: bool) -> Policy:
    """Load a saved model of any algorithm. With `trust`, it may bring classes of its own."""
    module, attributes = read_model(path, trust=trust)
    name = path.stem if path.suffix.lower() == ".zip" else path.name
    return _as_policy(
        module, name, scenario, TrainingEvidence(str(path), attributes, path, trust=trust)
    )


def _copy_to_cpu(module: Any) -> Any:
    # A distribution holds the tensors of the last forward pass, which cannot be deep-copied.
    distribution = getattr(module, "action_dist", None)
    memo = {id(distribution): copy.copy(distribution)}
    return copy.deepcopy(module, memo).cpu().float()


def _as_policy(module: Any, name: str, scenario: Scenario, evidence: TrainingEvidence) -> Policy:
    module.set_training_mode(mode=False)
    policy = _SB3Policy(module, name, scenario, evidence)
    protocol = policy.tabulated()
    if protocol is None:
        policy.require_same_observations(scenario)
        return policy
    return protocol.replace(name=name, provenance=policy.provenance)


class _SB3Policy(Policy):
    """Runs `module`, the torch policy of an SB3 model, for its action probabilities.

    A module that has none, such as a Q-network, acts greedily.

    Attributes:
        training_scenario: A scenario that gives the observations on which the model was trained.
        scaling: What `VecNormalize` then did to them, if anything.
    """

    learned = True

    def __init__(
        self, module: Any, name: str, scenario: Scenario, evidence: TrainingEvidence
    ) -> None:
        self._module = module
        self.name = name
        self.centralised = not isinstance(module.action_space, spaces.Discrete)
        self.recurrent = isinstance(module, RecurrentActorCriticPolicy)
        notes = vars(evidence.attributes["observation_space"])
        self.provenance = provenance_of(notes)

        n_users = scenario.n_agents if self.centralised else 1  # for whom one forward pass acts
        self._n_actions = _actions_per_user(module.action_space, n_users, scenario, name)
        self._n_modes = self._modes_among_actions(notes, scenario)
        self._require_unwrapped_actions()
        self._require_modes_of(scenario)

        # The last columns of the module's input, which only a central critic reads.
        self._n_critic_columns = getattr(module, "n_critic_columns", 0)
        self.training_scenario, self.scaling = evidence.inputs(
            self._with_trained_channels(scenario), n_users, self._n_critic_columns
        )
        self.reads_window = (
            self.training_scenario.observation is None and not self.training_scenario.observed
        )
        self._shown_columns = _shown_columns(self.training_scenario)

    def _modes_among_actions(self, notes: Mapping[str, Any], scenario: Scenario) -> int:
        """Among how many modes the model chooses. Without notes, the scenario decides."""
        if self._n_actions == _ONE_CHANNEL_ACTIONS:
            return 1
        return int(
            notes.get("macmem_modes", 1 if "scenario" in self.provenance else scenario.modes)
        )

    def _require_modes_of(self, scenario: Scenario) -> None:
        if self._n_modes not in (1, scenario.modes):
            raise MacMemError(f"{self.name} needs a scenario with {self._n_modes} modes")
        if scenario.modes > 1 and self._n_channels > 1:
            raise MacMemError(f"{self.name} chooses among channels, and not among modes")

    @property
    def _n_channels(self) -> int:
        return self._n_actions - 1 if self._n_modes == 1 else 1

    def _require_unwrapped_actions(self) -> None:
        n_channels = self._n_channels
        trained_channels = self.provenance.get("scenario", {}).get("n_channels", n_channels)
        if trained_channels != n_channels:
            raise MacMemError(
                f"{self.name} has {self._n_actions} actions, but was trained on {trained_channels} "
                "channels; train it without a wrapper that changes actions"
            )

    def _with_trained_channels(self, scenario: Scenario) -> Scenario:
        """The scenario, reduced to one channel if the model was trained on one."""
        if self._n_channels == scenario.n_channels or callable(scenario.observation):
            return scenario
        return scenario.replace(n_channels=1, occupancy=None)

    def tabulated(self) -> Protocol | None:
        """The same policy as a protocol, or None if it has no such form of a workable size."""
        if self.centralised or self.recurrent or callable(self.training_scenario.observation):
            return None

        module = self._module
        no_state = np.empty(0)
        try:
            if isinstance(module, TablePolicy) and self.scaling is None:
                return window_protocol(module.transmit_probabilities, module.table.recall)
            return protocol_of(
                lambda observations: self.act(observations, no_state), self.training_scenario
            )
        except NotExactError:
            return None

    def require_same_observations(self, scenario: Scenario) -> None:
        """Unlike a protocol, a neural network needs the very observations of its training."""
        offered = self._with_trained_channels(scenario).replace(**self.input_fields())
        other_sizes = offered.input_sizes != self.training_scenario.input_sizes
        other_features = (
            self.training_scenario.observation == "features"
            and self.training_scenario.n_users != scenario.n_users
        )
        if other_sizes or other_features:
            raise MacMemError(f"{self.name} was trained on other inputs than this scenario gives")

    def for_channels(self, n_channels: int) -> "_SB3Policy":
        """A model trained on one channel keeps to the tuned one, and is not shown which."""
        if self._n_channels not in (1, n_channels):
            raise MacMemError(f"{self.name} needs a scenario with n_channels = {self._n_channels}")
        return self

    def require_observations_of(self, scenario: Scenario) -> None:
        self._require_modes_of(scenario)
        if self.training_scenario.observed:
            require_same_entries(self.training_scenario.observed_labels, scenario)

    def input_fields(self) -> dict[str, Any]:
        if callable(self.training_scenario.observation):
            return {}
        fields = {
            name: getattr(self.training_scenario, name) for name in fields_with_only(OBSERVATION)
        }
        if self.reads_window:
            del fields["observation"]
        return fields

    def initial_state(self, n_rows: int) -> Array:
        """The hidden and cell states of a recurrent model: (batch, 2, layers, units)."""
        if not self.recurrent:
            return super().initial_state(n_rows)
        n_layers, _, n_units = self._module.lstm_hidden_state_shape
        return np.zeros((n_rows, 2, n_layers, n_units), np.float32)

    def act(self, inputs: Array, state: Array) -> Array:
        module = self._module
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            observations = self._as_module_input(inputs)
            if not hasattr(module, "get_distribution"):
                return self._greedy_probabilities(observations)
            if type(module) is RecurrentActorCriticPolicy and not self.centralised:
                logits = _lstm_step(module, observations, torch.from_numpy(state))
                return self._probabilities_from_logits(logits)
            return self._probabilities_from_distribution(self._distribution(observations, state))

    def _as_module_input(self, observations: Array) -> torch.Tensor:
        flat = observations[..., self._shown_columns].reshape(len(observations), -1)
        if self.scaling:
            flat = self.scaling(flat)
        if self._n_critic_columns:
            flat = np.pad(flat, ((0, 0), (0, self._n_critic_columns)))
        return torch.tensor(flat, device="cpu")

    def _greedy_probabilities(self, observations: torch.Tensor) -> Array:
        actions = self._module._predict(observations, deterministic=True).numpy()
        if self._n_actions == _ONE_CHANNEL_ACTIONS:
            return actions
        return np.eye(self._n_actions)[actions]

    def _distribution(self, observations: torch.Tensor, state: Array) -> Any:
        """SB3's distribution of actions. A recurrent model's `state` is updated in place."""
        if not self.recurrent:
            return self._module.get_distribution(observations)

        # SB3 takes the hidden and cell states as a pair of (layers, batch, units).
        lstm_states = tuple(torch.from_numpy(state).permute(1, 2, 0, 3).contiguous())
        episode_starts = lstm_states[0].new_zeros(len(observations))
        distribution, lstm_states = self._module.get_distribution(
            observations, lstm_states, episode_starts
        )
        state[:] = torch.stack(lstm_states).permute(2, 0, 1, 3).numpy()
        return distribution

    def _probabilities_from_distribution(self, sb3_distribution: Any) -> Array:
        # This is one torch distribution or, for `MultiDiscrete` actions, a list with one a user.
        inner = getattr(sb3_distribution, "distributions", None) or sb3_distribution.distribution
        if isinstance(inner, torch.distributions.Bernoulli):
            return torch.sigmoid(inner.logits.double()).numpy()
        if self.centralised:
            logits = torch.stack([categorical.logits for categorical in inner], dim=1)
        else:
            logits = inner.logits
        return self._probabilities_from_logits(logits)

    def _probabilities_from_logits(self, logits: torch.Tensor) -> Array:
        """The probability of transmitting or, if there are more than two actions, that of each."""
        logits = logits.double()
        if self._n_actions > _ONE_CHANNEL_ACTIONS:
            return logits.softmax(dim=-1).numpy()
        return torch.sigmoid(logits[..., 1] - logits[..., 0]).numpy()


def _shown_columns(training_scenario: Scenario) -> Array | slice:
    """The columns of an observation that a model which was trained in `training_scenario` reads.

    Another scenario may add a tuning after its built-in columns, or the entries of a `Dynamics`.
    """
    if callable(training_scenario.observation):
        return slice(None)
    n_built_in = ObservationLayout(training_scenario).width
    n_of_entries = observation_space_of(training_scenario).shape[0] - n_built_in
    if not n_of_entries:
        return slice(n_built_in)
    return np.r_[:n_built_in, -n_of_entries:0]


def _lstm_step(module: Any, observations: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
    """The logits of the stock recurrent policy, whose `state` is updated in place.

    Such a policy is simulated for many slots, and its own `get_distribution` takes twice the time
    for a single step.
    """
    latent = BaseModel.extract_features(module, observations, module.pi_features_extractor)
    for layer, weights in enumerate(module.lstm_actor.all_weights):
        layer_state = state[:, :, layer]  # (batch, 2, units)
        latent, cell = torch.lstm_cell(latent, layer_state.unbind(dim=1), *weights)
        layer_state[:, 0] = latent
        layer_state[:, 1] = cell
    logits: torch.Tensor = module.action_net(module.mlp_extractor.forward_actor(latent))
    return logits


def _actions_per_user(space: Any, n_users: int, scenario: Scenario, name: str) -> int:
    """How many actions a user has in a model's space: the scenario's, or those of one channel."""
    n_actions = scenario.n_actions
    expected: spaces.Space[Any]
    if isinstance(space, spaces.Discrete):
        for count in (n_actions, _ONE_CHANNEL_ACTIONS):
            if space == spaces.Discrete(count):
                return count
        expected = spaces.Discrete(n_actions)
    else:
        if space == spaces.MultiBinary(n_users):
            return _ONE_CHANNEL_ACTIONS
        for count in (n_actions, _ONE_CHANNEL_ACTIONS):
            if space == spaces.MultiDiscrete([count] * n_users):
                return count
        if n_actions == _ONE_CHANNEL_ACTIONS:
            expected = spaces.MultiBinary(n_users)
        else:
            expected = spaces.MultiDiscrete([n_actions] * n_users)
    raise MacMemError(f"{name} acts in {space}, but {expected} is needed")
