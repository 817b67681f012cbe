"""The base of every environment: the attributes that a user may set, its spaces and its state."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from gymnasium import spaces

from macmem_env.envs import scenario_changes
from macmem_env.envs.core import RENDER_MODES, EnvCore
from macmem_env.envs.wrappers import UnknownWrappers, update_notes_of_learning_model
from macmem_env.errors import MacMemError, unknown
from macmem_env.files.validation import is_sequence
from macmem_env.input_spaces import ObservationSpace, concatenated_space
from macmem_env.scenarios.loading import load_scenario
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_ACTION_SPACE_KINDS = ("multi-binary", "multi-discrete")
_SETTINGS = {*Scenario.model_fields, "others"}


class BaseEnv:
    """What the Gymnasium, PettingZoo and Stable-Baselines3 environments share.

    `scenario`, each of its fields and `render_mode` are attributes that the cores hold, so that
    setting one takes effect, or is refused.
    """

    _cores: list[EnvCore]  # neighbouring networks with the same scenario share one
    _core: EnvCore  # the first, and usually the only one
    _fixed_length: int | None = None  # Gymnasium's `max_episode_steps`, which outlasts a scenario
    _subclass_render_mode: str | None = None  # a mode that a user's subclass has added
    _cached_notes: tuple[Scenario, dict[str, Any]] | None = None

    def _set_cores(self, cores: list[EnvCore]) -> None:
        """The one way to install or replace the cores, which subclasses extend."""
        self._cores = cores
        self._core = cores[0]

    # The scenario

    @property
    def scenario(self) -> Scenario:
        """A new scenario must keep the spaces. Reward weights and the episode's length change at
        once, and anything else needs a `reset`."""
        return self._core.scenario

    @scenario.setter
    def scenario(self, source: Any) -> None:
        if not hasattr(self, "_core"):  # until there is one, the constructor's argument decides
            return
        if is_sequence(source):
            cores = scenario_changes.cores_after_change(
                self._cores, source, lambda _old, new: self._load_scenario(new)
            )
            self._set_cores(cores)
        elif len(self._cores) == 1:
            scenario = self._load_scenario(source)
            self._set_cores([self._core.changed_to(scenario, self._core.render_mode)])
        elif source is not self.scenario:
            raise MacMemError("scenario: this batch has several; give a list of them")

    def __setattr__(self, name: str, value: Any) -> None:
        """Assigning a field changes the scenario. In a user's subclass it does not, since that may
        have attributes of its own under such names."""
        if name not in _SETTINGS or not type(self).__module__.startswith("macmem_"):
            super().__setattr__(name, value)
            return

        scenario_changes.require_changeable(name)
        cores = []
        for core in self._cores:
            scenario = self._changed_scenario(core.scenario, {name: value})
            cores.append(core.changed_to(scenario, core.render_mode))
        self._set_cores(cores)

    def _apply_reset_options(
        self, options: Mapping[str, Any] | None, own_options: Sequence[str] = ()
    ) -> None:
        """Change the scenario as the options of a `reset` ask, passing over its `own_options`."""
        change = scenario_changes.change_in_options(options, own_options)
        if change is not None:
            cores = scenario_changes.cores_after_change(self._cores, change, self._changed_scenario)
            self._set_cores(cores)

    def _changed_scenario(self, scenario: Scenario, change: Any) -> Scenario:
        original = self._without_added_group(scenario)
        changed = scenario_changes.apply_change(original, change, self._fixed_length)
        return self._load_scenario(changed)

    def _load_scenario(self, source: Any, **fields: Any) -> Scenario:
        """The scenario for the cores. `OneAgentMixin` adds a group of the other users to it."""
        return load_scenario(source, **fields)

    def _without_added_group(self, scenario: Scenario) -> Scenario:
        """A core's scenario as the user gave it, without any group from `_load_scenario`."""
        return scenario

    # Rendering

    @property
    def render_mode(self) -> str | None:
        """A new mode needs a `reset`."""
        return self._subclass_render_mode or self._core.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        declared_modes = getattr(self, "metadata", {}).get("render_modes", ())
        if mode in declared_modes and mode not in RENDER_MODES:
            self._subclass_render_mode = mode
            return

        self._subclass_render_mode = None
        if hasattr(self, "_core") and mode != self._core.render_mode:
            self._set_cores([core.changed_to(core.scenario, mode) for core in self._cores])

    def render(self) -> Any:
        return self._core.render()

    # Actions, and the state for a central critic

    def _make_action_space(self, kind: str | None) -> spaces.Space[Any]:
        """The space of all agents' actions. `kind` is the user's keyword `actions`."""
        n_agents = self._core.n_agents
        is_binary = self._core.n_actions == 2
        if kind is None:
            kind = "multi-binary" if is_binary else "multi-discrete"

        usual_spelling = re.sub(r"^multi[-_ ]?", "multi-", str(kind).strip().lower())
        if usual_spelling not in _ACTION_SPACE_KINDS:
            raise unknown("action space", str(kind), _ACTION_SPACE_KINDS)
        if usual_spelling == "multi-discrete":
            return spaces.MultiDiscrete([self._core.n_actions] * n_agents)
        if not is_binary:
            raise MacMemError(
                "actions: multi-binary cannot name a channel or a mode; use multi-discrete"
            )
        return spaces.MultiBinary(n_agents)

    @cached_property
    def state_space(self) -> Any:
        return self._network_state_space()

    def state(self) -> Array:
        """For a central critic: the observations of all agents, concatenated. In `Node-v0` it is
        the agent's observation, and three numbers that describe the network."""
        return self._network_states(self._core)[0]

    def _network_states(self, core: EnvCore) -> Array:
        """The state of each network of a core: (networks, features)."""
        return core.observe().reshape(core.n_networks, -1)

    def _network_state_space(self) -> ObservationSpace:
        """The space of one network's state. Where networks differ, it is that of the largest."""
        max_agents = max(core.n_agents for core in self._cores)
        return concatenated_space(self._core.agent_space(), max_agents)

    # Notes on the observation space, which is all that a saved model keeps of its environment

    @property
    def macmem_wrappers(self) -> UnknownWrappers:
        """Empty here. A worker of `SubprocVecEnv` adds its wrappers as it sends this back."""
        return UnknownWrappers()

    def _with_model_notes(self, space: ObservationSpace) -> ObservationSpace:
        """Put on the observation space what a saved model should remember of this environment."""
        vars(space).update(self._model_notes(), macmem_wrappers=UnknownWrappers())
        return space

    def _update_model_notes(self) -> None:
        """For a `reset`: tell a model that is learning here its present scenario and wrappers."""
        update_notes_of_learning_model(self._model_notes)

    def _model_notes(self) -> dict[str, Any]:
        scenario = self.scenario
        if self._cached_notes is None or self._cached_notes[0] is not scenario:
            notes = {
                "macmem_scenario": self._without_added_group(scenario).record(),
                "macmem_modes": scenario.modes,
                "macmem_function": getattr(self._core.agent_space(), "macmem_function", None),
            }
            self._cached_notes = (scenario, notes)
        return self._cached_notes[1]


class _ScenarioField:
    """Reads a field of the scenario as an attribute of the environment. Gymnasium's
    `set_wrapper_attr` only reaches an attribute that exists."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, env: BaseEnv | None, _owner: type) -> Any:
        if env is None:
            return self
        return getattr(env._without_added_group(env.scenario), self._name)


for _name in Scenario.model_fields:
    setattr(BaseEnv, _name, _ScenarioField(_name))
