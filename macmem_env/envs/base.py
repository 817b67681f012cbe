"""The base of every view, with the attributes that a user may set."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from gymnasium import spaces

from macmem_env.envs import scenario_changes
from macmem_env.envs.core import RENDER_MODES, EnvCore
from macmem_env.envs.global_state import space_with_global_state, with_global_state
from macmem_env.envs.wrappers import Wrapping, note_training
from macmem_env.errors import MacMemError, UnknownKeywordError, unknown
from macmem_env.files.validation import is_sequence
from macmem_env.input_spaces import ObservationSpace, concatenated_space
from macmem_env.scenarios.loading import load_scenario
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array


class BaseEnv:
    """`scenario`, each of its fields and `render_mode` belong to the game, so that setting them
    takes effect."""

    _cores: list[EnvCore]  # one for each run of networks with the same scenario
    _core: EnvCore  # the first
    _others: tuple[Any, ...] = ()  # in a view of user 0, the policy of the other free users
    _limit: int | None = None  # Gymnasium's `max_episode_steps`, which outlasts a scenario
    _own_mode: str | None = None  # a way of rendering that a subclass adds
    _last_notes: tuple[Scenario, dict[str, Any]] | None = None

    @property
    def scenario(self) -> Scenario:
        """A new one must keep the spaces. Weights and the episode's length change at once, and
        anything else needs a `reset`."""
        return self._core.scenario

    @scenario.setter
    def scenario(self, source: Any) -> None:
        if not hasattr(self, "_core"):  # before that, the constructor's argument decides
            return
        if is_sequence(source):
            self._adopt(
                scenario_changes.recast(self._cores, source, lambda _, one: self._played(one))
            )
        elif len(self._cores) == 1:
            self._adopt([self._core.changed_to(self._played(source), self._core.render_mode)])
        elif source is not self.scenario:
            raise MacMemError("scenario: this batch has several; give a list of them")

    @property
    def render_mode(self) -> str | None:
        """A new one needs a `reset`."""
        return self._own_mode or self._core.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        added = {*getattr(self, "metadata", {}).get("render_modes", ())} - {*RENDER_MODES}
        self._own_mode = mode if mode in added else None
        if hasattr(self, "_core") and mode not in (self._core.render_mode, *added):
            self._adopt([core.changed_to(core.scenario, mode) for core in self._cores])

    def render(self) -> Any:
        return self._core.render()

    @cached_property
    def state_space(self) -> Any:
        return self._state_space()

    def state(self) -> Array:
        """For a central critic: the rows of all agents, end to end. In a view of user 0, its row
        and three facts about the network."""
        return self._states(self._core)[0]

    def _states(self, core: EnvCore) -> Array:
        rows = with_global_state(core.engine, core.observe()) if self._others else core.observe()
        return rows.reshape(core.n_networks, -1)

    def _state_space(self) -> ObservationSpace:
        """Of one network: the largest, where they differ."""
        largest = max(self._cores, key=lambda core: core.n_agents)
        row = self._core.agent_space()
        return (
            space_with_global_state(row)
            if self._others
            else concatenated_space(row, largest.n_agents)
        )

    def _action_space(self, kind: str | None) -> spaces.Space[Any]:
        """Of user 0 in a view of it, and otherwise of all agents at once."""
        if self._others and kind is not None:
            raise UnknownKeywordError("got an unexpected keyword argument 'actions'")
        n_agents = self.scenario.n_agents
        n_actions = self._core.n_actions
        kinds: dict[str, spaces.Space[Any]] = {"multi-binary": spaces.MultiBinary(n_agents)}
        kinds["multi-discrete"] = spaces.MultiDiscrete([n_actions] * n_agents)
        usual = "multi-binary" if n_actions == 2 else "multi-discrete"
        given = str(usual if kind is None else kind)
        word = re.sub(r"^multi[-_ ]?", "multi-", given.strip().lower())
        if word not in kinds:
            raise unknown("action space", str(kind), kinds)
        if word == "multi-binary" != usual:
            raise MacMemError("actions: multi-binary cannot name a channel; use multi-discrete")
        return spaces.Discrete(n_actions) if self._others else kinds[word]

    @property
    def macmem_wrappers(self) -> Wrapping:
        """Asked for from another process, these are the wrappers that it has in its own."""
        return Wrapping()

    def _noted(self, space: ObservationSpace) -> ObservationSpace:
        """The observation space, with what a saved model should remember of this view."""
        vars(space).update(self._notes(), macmem_wrappers=Wrapping())
        return space

    def _note_training(self) -> None:
        """For a `reset`: tell a model that is learning here what it now learns on."""
        note_training(self._notes)

    def _notes(self) -> dict[str, Any]:
        scenario = self.scenario
        if self._last_notes is None or self._last_notes[0] is not scenario:
            notes = {"macmem_scenario": self._as_given(scenario).record()}
            function = getattr(self._core.agent_space(), "macmem_function", None)
            self._last_notes = scenario, notes | {"macmem_function": function}
        return self._last_notes[1]

    def _played(self, source: Any, **fields: Any) -> Scenario:
        """What this view makes of a scenario."""
        if not self._others:
            return load_scenario(source, **fields)
        return scenario_changes.with_one_agent(
            scenario_changes.for_one_agent(source, **fields), *self._others
        )

    def _as_given(self, scenario: Scenario) -> Scenario:
        """The scenario without the group that a view of user 0 adds."""
        return (
            scenario_changes.without_others(scenario, *self._others) if self._others else scenario
        )

    def _take_options(self, options: Mapping[str, Any] | None, *own: str) -> None:
        """For a `reset`, which may know some options of its `own`."""
        change = scenario_changes.change_in(options, *own)
        if change is not None:
            self._adopt(scenario_changes.recast(self._cores, change, self._changed))

    def _changed(self, scenario: Scenario, change: Any) -> Scenario:
        changed = scenario_changes.on_top_of(self._as_given(scenario), change, self._limit)
        return self._played(changed)

    def _adopt(self, cores: list[EnvCore]) -> None:
        self._cores = cores
        self._core = cores[0]

    def __setattr__(self, name: str, value: Any) -> None:
        """A user's subclass may have attributes of its own under the names of fields."""
        if name not in _SETTINGS or not type(self).__module__.startswith("macmem_"):
            super().__setattr__(name, value)
        elif name == "others":
            raise MacMemError("others: it cannot be changed; make a new environment")
        else:
            cores = [
                core.changed_to(self._changed(core.scenario, {name: value}), core.render_mode)
                for core in self._cores
            ]
            self._adopt(cores)


class _Field:
    """A field of the scenario as an attribute, by which wrappers find where to set it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, view: BaseEnv | None, _owner: type) -> Any:
        return self if view is None else getattr(view._as_given(view.scenario), self._name)


_SETTINGS = {*Scenario.model_fields, "others"}
for _name in Scenario.model_fields:
    setattr(BaseEnv, _name, _Field(_name))
