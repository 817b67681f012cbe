"""The attributes of a view that a user may set."""

import warnings
from typing import Any

from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.scenarios.model import Scenario
from macmem_env.views.game import Game, with_one_agent

_FIELDS = frozenset(Scenario.model_fields)


class View:
    """`scenario` and `render_mode` belong to the game, so that setting them takes effect."""

    _game: Game
    _others: tuple[Any, ...] = ()  # in a view of user 0, the policy of the other free users

    @property
    def scenario(self) -> Scenario:
        """A new one must keep the spaces. Weights and the episode's length change at once, and
        anything else needs a `reset`."""
        return self._game.scenario

    @scenario.setter
    def scenario(self, scenario: ScenarioLike) -> None:
        if hasattr(self, "_game"):  # before that, the constructor's argument decides
            self._change(load_scenario(scenario), self.render_mode)

    @property
    def render_mode(self) -> str | None:
        """A new one needs a `reset`."""
        return self._game.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if hasattr(self, "_game") and mode != self.render_mode:
            self._change(self.scenario, mode)

    def _change(self, scenario: Scenario, render_mode: str | None) -> None:
        played = with_one_agent(scenario, *self._others) if self._others else scenario
        self._game = self._game.changed_to(played, render_mode)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIELDS and type(self).__module__.startswith("macmem_"):
            advice = f"set scenario to scenario.replace({name}=...)"
            warnings.warn(f"setting {name} has no effect; {advice}", RuntimeWarning, stacklevel=2)
        super().__setattr__(name, value)
