"""Gymnasium environments of one network."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from macmem_env.channel.state import TERMINATED, TRUNCATED
from macmem_env.scenario_file import ScenarioLike, load_scenario
from macmem_env.symbols import Array
from macmem_env.views.game import METADATA, Game, with_one_agent

_INTEGERS = (int, np.int64, np.int32, np.int8)


class ChannelEnv(gymnasium.Env[Array, Any]):
    """All users of one network at once.

    Action: `MultiBinary(n_users)`, 1 to transmit. Observation: the users' rows end to end. A row
    is the user's traffic type, then (observation, type) for each of its last `memory` slots,
    newest first. Reward: the team's. An episode is truncated after `episode_length` slots; only
    a scenario with `round_slots` terminates. `info` has `outcome`, `winner` and `n_critical`,
    and `metrics` in an episode's last slot. Keyword arguments are `Scenario` fields.
    """

    metadata = METADATA

    def __init__(
        self, scenario: ScenarioLike = None, render_mode: str | None = None, **fields: Any
    ) -> None:
        self.scenario = load_scenario(scenario, **fields)
        self.render_mode = render_mode
        self._game = Game(self.scenario, 1, render_mode)
        self._shape = (self.scenario.n_agents,)
        self.observation_space = self._game.joint_space()
        self.action_space = spaces.MultiBinary(self.scenario.n_agents)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._game.restart(self.np_random)
        self._game.show()
        return self._game.inputs().ravel(), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        game = self._game
        self._take(action)
        game.play()
        if self.render_mode:
            game.show()
        info, ending = game.report()
        reward = game.channel.team_rewards.item()
        return game.inputs().ravel(), reward, ending == TERMINATED, ending == TRUNCATED, info

    def render(self) -> Any:
        return self._game.render()

    def _take(self, action: Any) -> None:
        self._game.take(action, self._shape)


class NodeEnv(ChannelEnv):
    """One learner, user 0, among users who run the policy `others` (by default `enhanced`).

    Action: `Discrete(2)`. Observation: the learner's own row. All else is as in `ChannelEnv`.
    """

    def __init__(
        self,
        scenario: ScenarioLike = None,
        others: Any = None,
        render_mode: str | None = None,
        **fields: Any,
    ) -> None:
        super().__init__(with_one_agent(load_scenario(scenario, **fields), others), render_mode)
        self.action_space = spaces.Discrete(2)

    def _take(self, action: Any) -> None:
        if type(action) in _INTEGERS and 0 <= action <= 1:
            self._game.channel.sent[0, 0] = action
        else:
            self._game.take(action, ())
