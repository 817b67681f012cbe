"""The base of every view, with the attributes that a user may set."""

import re
import warnings
from typing import Any

from gymnasium import spaces

from macmem_env.errors import MacMemError, unknown
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.scenarios.model import Scenario
from macmem_env.views.game import RENDER_MODES, Game, with_one_agent

_FIELDS = {*Scenario.model_fields, "others"}


class View:
    """`scenario` and `render_mode` belong to the game, so that setting them takes effect."""

    _game: Game
    _others: tuple[Any, ...] = ()  # in a view of user 0, the policy of the other free users
    _own_mode: str | None = None  # a way of rendering that a subclass adds

    @property
    def scenario(self) -> Scenario:
        """A new one must keep the spaces. Weights and the episode's length change at once, and
        anything else needs a `reset`."""
        return self._game.scenario

    @scenario.setter
    def scenario(self, scenario: ScenarioLike) -> None:
        if hasattr(self, "_game"):  # before that, the constructor's argument decides
            self._change(load_scenario(scenario), self._game.render_mode)

    @property
    def render_mode(self) -> str | None:
        """A new one needs a `reset`."""
        return self._own_mode or self._game.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        added = {*getattr(self, "metadata", {}).get("render_modes", ())} - {*RENDER_MODES}
        self._own_mode = mode if mode in added else None
        if hasattr(self, "_game") and mode not in (self._game.render_mode, *added):
            self._change(self.scenario, mode)

    def render(self) -> Any:
        return self._game.render()

    def _action_space(self, kind: str | None) -> spaces.Space[Any]:
        """Of user 0 in a view of it, and otherwise of all agents at once."""
        n_agents, n_actions = self.scenario.n_agents, self._game.n_actions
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

    def _change(self, scenario: Scenario, render_mode: str | None) -> None:
        played = with_one_agent(scenario, *self._others) if self._others else scenario
        self._game = self._game.changed_to(played, render_mode)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIELDS and type(self).__module__.startswith("macmem_"):
            advice = "set scenario to a changed one"
            warnings.warn(f"setting {name} has no effect; {advice}", RuntimeWarning, stacklevel=2)
        super().__setattr__(name, value)
