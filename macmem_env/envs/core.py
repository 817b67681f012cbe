"""What every view shares: spaces, checked actions, episode metrics and rendering."""

import math
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from macmem_env.channel.engine import Engine
from macmem_env.channel.stages import BY_CHANNEL, CRITICAL, ENDING, OUTCOME, RUNNING, WINNER
from macmem_env.channel.state import NOBODY
from macmem_env.envs.single_agent_engine import SingleAgentEngine
from macmem_env.errors import MacMemError, unknown
from macmem_env.files.fingerprint import fingerprint
from macmem_env.input_spaces import ObservationSpace, concatenated_space
from macmem_env.metrics.tally import episode_metrics, totals_of
from macmem_env.policies.population import Population
from macmem_env.policies.protocol import TABLES, is_protocol
from macmem_env.policies.runner import teams_of
from macmem_env.render.timeline import TimelineRecorder
from macmem_env.runtime.jit import kernel
from macmem_env.scenarios.coverage import LONE_AGENT
from macmem_env.scenarios.model import Scenario, fields_with_only
from macmem_env.scenarios.roles import EPISODE, REWARD
from macmem_env.simulation.protocol_table import ProtocolTable
from macmem_env.symbols import IDLE, Array

RENDER_MODES = ["ansi", "rgb_array", "human"]
METADATA: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 10}
INFO_KEYS = {"outcome": OUTCOME, "winner": WINNER, "n_critical": CRITICAL}
FLAT_METRICS = ("c_norm", "d_crit", "f_norm", "access_delay", "messages")
_TUNABLE = set(fields_with_only(REWARD | EPISODE)) - {"reward"}  # in the midst of an episode
_COMPILED_FOR = frozenset(map(np.dtype, (np.bool_, np.int8, np.int64, np.float32, np.float64)))


def require_networks(count: Any) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise MacMemError(f"the number of networks must be at least 1, got {count!r}")


def shaped(actions: Any, shape: tuple[int, ...]) -> Array:
    try:
        given = np.asarray(actions)
    except ValueError:
        raise MacMemError(f"expected actions of shape {shape}, got uneven rows") from None
    if given.shape != shape and (*given.shape, 1) != shape:  # a lone user needs no axis
        raise MacMemError(f"expected actions of shape {shape}, got {given.shape}")
    return given


def final_info(metrics: dict[str, float | None]) -> dict[str, Any]:
    """What an episode's last slot adds: its figures, and each by itself with NaN for None."""
    flat = {key: math.nan if value is None else value for key, value in metrics.items()}
    return {"metrics": dict(metrics), **flat}


class EnvCore:
    """A batch of networks in which the scenario's agents are played from outside."""

    def __init__(
        self, scenario: Scenario, n_networks: int, render_mode: str | None, info: str = "nested"
    ) -> None:
        require_networks(n_networks)
        if render_mode is not None and render_mode not in RENDER_MODES:
            raise unknown("render mode", str(render_mode), RENDER_MODES)
        if info not in ("nested", "flat"):
            raise unknown("kind of info", str(info), ("nested", "flat"))
        scenario.require_reward_for_its_agents()
        self.flat_info = info == "flat"
        self.n_networks = int(n_networks)
        self.n_agents = scenario.n_agents
        self.n_actions = 1 + scenario.n_channels
        self._agents = slice(self.n_agents)
        self.render_mode = render_mode
        self._teams = teams_of(scenario)
        self._read_tables(scenario)
        self._build(scenario, np.random.default_rng())
        self._started = False

    @property
    def scenario(self) -> Scenario:
        return self.engine.scenario

    def agent_space(self) -> ObservationSpace:
        """What one agent sees."""
        space = self.engine.custom_functions.observation_space
        if callable(function := self.scenario.observation):  # so that a saved model knows it
            vars(space).update(macmem_function=fingerprint(function))
        return space

    def joint_space(self) -> ObservationSpace:
        """The rows of all agents, end to end."""
        return concatenated_space(self.agent_space(), self.n_agents)

    def changed_to(self, scenario: Scenario, render_mode: str | None) -> "EnvCore":
        """This game if it can go on under the change, and otherwise one that needs a `restart`."""
        differing = {name for name, value in scenario if value != getattr(self.scenario, name)}
        # Equal functions may hold new settings, which the next restart takes up.
        self._stale = bool(scenario.functions())
        same_code = bool(differing) or not self._stale
        if differing <= _TUNABLE and same_code and render_mode == self.render_mode:
            self.engine.retune(scenario)
            return self
        return self.remade(scenario, self.n_networks, render_mode)

    def remade(self, scenario: Scenario, n_networks: int, render_mode: str | None) -> "EnvCore":
        """Another game with the same spaces."""
        core = EnvCore(scenario, n_networks, render_mode, "flat" if self.flat_info else "nested")
        if not core.has_spaces_of(self):
            raise MacMemError("scenario: it would change the spaces; make a new environment for it")
        return core

    def has_spaces_of(self, other: "EnvCore") -> bool:
        own, theirs = ((one.n_agents, one.n_actions, one.agent_space()) for one in (self, other))
        return own == theirs

    def restart(self, rng: np.random.Generator) -> None:
        """Begin a new episode everywhere. With a new generator, or new tables of a protocol among
        the others, nothing at all carries over."""
        same_tables = all(map(np.array_equal, self._tables, self._current_tables()))
        if changed := self._stale or not same_tables:
            self._read_tables(self.scenario)
        if rng is self.engine.rng and not changed:
            self.reset(np.ones(self.n_networks, np.bool_))
        else:
            self._build(self.scenario, rng)
        self._started = True

    def reset(self, chosen: Array) -> None:
        """Begin a new episode in the chosen networks."""
        self._population.reset(chosen)
        if self._recorder:
            self._recorder.clear(chosen)

    def take(self, actions: Any, shape: tuple[int, ...]) -> None:
        """Check that the actions are allowed and of the view's `shape`, and hold them."""
        given = shaped(actions, shape)
        if given.dtype not in _COMPILED_FOR and given.dtype.kind in "biuf":
            given = given.astype(np.float64)
        most = self.n_actions - 1
        if given.dtype not in _COMPILED_FOR or not _hold(
            given.ravel(), most, self.engine.io.actions
        ):
            sending = "1 (transmit)" if most == 1 else f"a channel from 1 to {most}"
            raise MacMemError(f"actions must be 0 (wait) or {sending}, got {actions!r:.60}")

    def play(self, rng: np.random.Generator | None = None) -> None:
        """Play one slot with the actions that are held. A new generator takes over at once."""
        if not self._started:
            raise ResetNeeded("call reset() before step(), also after a change of the scenario")
        if rng is not None and rng is not self.engine.rng:
            self.engine.reseed(rng)
        self._population.step()
        if self._recorder:
            self._recorder.record(self.engine)

    def observe(self) -> Array:
        """The caller's own copy of what the agents see: (networks, agents, features)."""
        return self.engine.observe(self._agents)

    def agent_rewards(self) -> Array:
        """Each agent's reward, (networks, agents): the team's, unless a custom one differs."""
        if self.engine.user_rewards is not None:
            return self.engine.user_rewards[:, : self.n_agents].copy()
        return np.repeat(self.engine.io.rewards[:, None], self.n_agents, axis=1)

    def metrics(self, chosen: Any = slice(None)) -> dict[str, Array]:
        """The figures of the current episode in each chosen network."""
        return episode_metrics(self.scenario, self.engine.records.part(chosen))

    def flat_metrics(self, ended: Array) -> dict[str, Array]:
        """For flat info: 0 while an episode runs, and then its figures and its `messages`."""
        if not ended.any():
            return {key: np.zeros(self.n_networks) for key in FLAT_METRICS}
        figures = self.metrics() | {"messages": totals_of(self.engine.records)["messages"]}
        return {key: np.where(ended, figures[key], 0) for key in FLAT_METRICS}

    def plain_metrics(self, chosen: Any = slice(None)) -> list[dict[str, float | None]]:
        """The same as one dictionary a network, with None for an undefined figure."""
        columns = self.metrics(chosen)
        return [
            {key: None if math.isnan(x) else x for key, x in zip(columns, row, strict=True)}
            for row in np.column_stack(list(columns.values())).tolist()
        ]

    def first_info(self) -> dict[str, Any]:
        """For a view of one network: the info of a reset, as after an idle slot."""
        info = dict(zip(INFO_KEYS, np.array([IDLE, NOBODY, 0], np.int64), strict=True))
        idle = np.tile([IDLE, NOBODY], self.n_actions - 1)
        info |= self.by_channel(np.r_[np.zeros(BY_CHANNEL, np.int64), idle])
        return info | dict.fromkeys(FLAT_METRICS * self.flat_info, np.float64(0))

    def by_channel(self, report: Array) -> dict[str, Array]:
        """What nested info adds on several channels, from a report or from one of its columns."""
        if self.n_actions == 2 or self.flat_info:
            return {}
        return {
            "outcomes": report[BY_CHANNEL + OUTCOME :: 2].T,
            "winners": report[BY_CHANNEL + WINNER :: 2].T,
        }

    def report(self) -> tuple[dict[str, Any], int]:
        """The same as `first_info` after a slot, and how the episode stands."""
        own = self.engine.io.info.ravel().tolist()
        info = {"outcome": own[OUTCOME], "winner": own[WINNER], "n_critical": own[CRITICAL]}
        ending = own[ENDING]
        if self.n_actions > 2:
            info |= self.by_channel(self.engine.io.info[:, 0].astype(np.int64))
        if self.flat_info:
            figures = self.flat_metrics(np.array([ending != RUNNING]))
            numbers = {key: values[0] for key, values in figures.items()}
            return {key: np.int64(value) for key, value in info.items()} | numbers, ending
        if ending != RUNNING:
            info |= final_info(self.plain_metrics()[0])
        return info, ending

    def render(self, network: int = 0) -> Any:
        """One network's timeline: text, an RGB array, or None after printing it."""
        return self._recorder.render(network, self.render_mode) if self._recorder else None

    def show(self) -> None:
        """In `human` mode, draw the first network in the terminal."""
        if self.render_mode == "human":
            self.render()

    def _current_tables(self) -> list[Any]:
        protocols = (team.policy for team in self._teams if is_protocol(team.policy))
        return [getattr(one, name) for one in protocols for name in TABLES]

    def _read_tables(self, scenario: Scenario) -> None:
        self._tables = self._current_tables()
        self._stale = False
        lone = self.n_agents == 1 < scenario.n_users and not self.render_mode
        covered = lone and LONE_AGENT.covers(scenario)
        self._around = ProtocolTable.of(self._teams, scenario) if covered else None

    def _build(self, scenario: Scenario, rng: np.random.Generator) -> None:
        if self._around:
            self.engine: Engine = SingleAgentEngine(scenario, self.n_networks, rng, self._around)
        else:
            self.engine = Engine(scenario, self.n_networks, rng)
        self._population = Population(self.engine, [] if self._around else self._teams)
        self._recorder = TimelineRecorder(self.engine) if self.render_mode else None


@kernel
def _hold(actions: Array, most: int, sent: Array) -> bool:
    """Copy the agents' actions to the first columns of `sent`. If any is no whole number from 0
    to `most`, it copies none and returns False."""
    valid = True
    for i in range(len(actions)):
        inside = (actions[i] >= 0) & (actions[i] <= np.int8(most))
        valid &= inside & (np.int8(actions[i] if inside else np.int8(0)) == actions[i])
    n_agents = len(actions) // len(sent) * valid
    if n_agents == sent.shape[1]:
        flat = sent.reshape(-1)
        for i in range(len(actions)):
            flat[i] = actions[i]
    else:
        for u in range(n_agents):
            for b in range(len(sent)):
                sent[b, u] = actions[b * n_agents + u]
    return valid
