"""`EnvCore`, through which every environment drives the engine.

One step of any environment is `set_actions`, then `play_slot`, and then reading the results with
`observe`, `agent_rewards` and the functions of `infos`.
"""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from macmem_env.channel.engine import Engine
from macmem_env.envs.actions import KERNEL_DTYPES, as_action_array, copy_if_valid, invalid_actions
from macmem_env.envs.single_agent_engine import SingleAgentEngine
from macmem_env.errors import MacMemError, unknown
from macmem_env.files.fingerprint import fingerprint
from macmem_env.input_spaces import ObservationSpace, concatenated_space
from macmem_env.metrics.ratios import require_free_keys
from macmem_env.policies.population import Population
from macmem_env.policies.protocol import TABLES, is_protocol
from macmem_env.policies.runner import teams_of
from macmem_env.render.timeline import TimelineRecorder
from macmem_env.scenarios.coverage import SINGLE_AGENT
from macmem_env.scenarios.model import Scenario, fields_with_only
from macmem_env.scenarios.roles import EPISODE, REWARD
from macmem_env.simulation.protocol_table import ProtocolTable
from macmem_env.symbols import Array

RENDER_MODES = ["ansi", "rgb_array", "human"]
METADATA: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 10}
_INFO_KINDS = ("nested", "flat")
_FLAT_METRICS = ("c_norm", "d_crit", "f_norm", "access_delay", "messages")
_MID_EPISODE_FIELDS = set(fields_with_only(REWARD | EPISODE)) - {"reward"}  # need no reset


def require_network_count(count: Any) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise MacMemError(f"the number of networks must be at least 1, got {count!r}")


class EnvCore:
    """A batch of networks with one scenario, and no library's interface.

    The first `n_agents` users of each network are agents, whose actions the caller gives. The rest
    belong to the scenario's groups, and follow fixed policies.

    Attributes:
        engine: It plays the slots, and `restart` may replace it.
        n_actions: An agent can wait, or transmit on any one channel or in any one mode.
        flat_info: Whether `info` has the same NumPy scalars in every slot, and nothing nested.
        flat_metric_keys: The metrics that it then has.
    """

    def __init__(
        self, scenario: Scenario, n_networks: int, render_mode: str | None, info: str = "nested"
    ) -> None:
        require_network_count(n_networks)
        if render_mode is not None and render_mode not in RENDER_MODES:
            raise unknown("render mode", str(render_mode), RENDER_MODES)
        if info not in _INFO_KINDS:
            raise unknown("kind of info", str(info), _INFO_KINDS)
        scenario.require_suitable_reward()
        require_free_keys(scenario)

        self.n_networks = int(n_networks)
        self.n_agents = scenario.n_agents
        self.n_actions = scenario.n_actions
        self.render_mode = render_mode
        self.flat_info = info == "flat"
        self.flat_metric_keys = (*_FLAT_METRICS, *scenario.ratios)

        self._agents = slice(self.n_agents)
        self._teams = teams_of(scenario)  # the users who follow fixed policies
        self._started = False
        self._must_reload_functions = False  # whether custom functions may have new settings
        self._read_protocols(scenario)
        self._build_engine(scenario, np.random.default_rng())

    @property
    def scenario(self) -> Scenario:
        return self.engine.scenario

    # One step

    def set_actions(self, actions: Any, shape: tuple[int, ...]) -> None:
        """Check the agents' actions, which must have this shape, and store them for `play_slot`."""
        array = as_action_array(actions, shape)
        if array.dtype not in KERNEL_DTYPES:
            raise invalid_actions(actions, self.scenario)
        if not copy_if_valid(array.ravel(), self.n_actions - 1, self.engine.io.actions):
            raise invalid_actions(actions, self.scenario)

    def play_slot(self, rng: np.random.Generator | None = None) -> None:
        """Play one slot in every network, with the stored actions.

        `rng` is the environment's generator. If the user has assigned a new one, it takes over.
        """
        if not self._started:
            raise ResetNeeded("call reset() before step(), also after a change of the scenario")
        if rng is not None and rng is not self.engine.rng:
            self.engine.reseed(rng)

        if self._teams:
            self._population.draw_actions()
        self.engine.step()
        if self._recorder:
            self._recorder.record(self.engine)

    def observe(self) -> Array:
        """A new array of the agents' observations: (networks, agents, features)."""
        return self.engine.observe(self._agents)

    def agent_rewards(self) -> Array:
        """A new array of each agent's reward, (networks, agents). It is the team's reward, unless
        the scenario gives each user its own."""
        if self.engine.user_rewards is not None:
            return self.engine.user_rewards[:, : self.n_agents].copy()
        return self.engine.io.rewards[:, None].repeat(self.n_agents, axis=1)

    # Episodes

    def restart(self, rng: np.random.Generator) -> None:
        """Begin a new episode in every network.

        The engine is built anew if the generator is new, or if a custom function or another user's
        protocol has changed. A seed therefore gives the same episode, whatever came before.
        """
        same_protocols = all(map(np.array_equal, self._tables_in_use, self._protocol_tables()))
        if self._must_reload_functions or not same_protocols:
            self._must_reload_functions = False
            self._read_protocols(self.scenario)
            self._build_engine(self.scenario, rng)
        elif rng is not self.engine.rng:
            self._build_engine(self.scenario, rng)
        else:
            self.reset_networks(np.ones(self.n_networks, np.bool_))
        self._started = True

    def reset_networks(self, mask: Array) -> None:
        """Begin a new episode in the networks for which `mask` is true."""
        self._population.reset(mask)
        if self._recorder:
            self._recorder.clear(mask)

    # Rendering

    def render(self, network: int = 0) -> Any:
        """One network's timeline: text, an RGB array, or None after drawing it in the terminal."""
        if self._recorder is None:
            return None
        return self._recorder.render(network, self.render_mode)

    def render_if_human(self) -> None:
        """In `human` mode, an environment draws every slot without being asked."""
        if self.render_mode == "human":
            self.render()

    # Spaces

    def agent_space(self) -> ObservationSpace:
        """The space of one agent's observation."""
        space = self.engine.observer.space
        if callable(self.scenario.observation):  # so that a saved model knows the function
            vars(space).update(macmem_function=fingerprint(self.scenario.observation))
        return space

    def joint_space(self) -> ObservationSpace:
        """The space of all agents' observations, concatenated."""
        return concatenated_space(self.agent_space(), self.n_agents)

    def has_spaces_of(self, other: "EnvCore") -> bool:
        return (
            self.n_agents == other.n_agents
            and self.n_actions == other.n_actions
            and self.agent_space() == other.agent_space()
        )

    # Changes of the scenario

    def changed_to(self, scenario: Scenario, render_mode: str | None) -> "EnvCore":
        """This core if its episodes can go on under the change, or else a new one to `restart`."""
        changed_fields = {name for name, value in scenario if value != getattr(self.scenario, name)}

        # A custom function compares equal to itself even if the user has altered its attributes,
        # and to assign an equal scenario is the way to apply those.
        self._must_reload_functions = bool(scenario.functions())
        is_reassigned_with_functions = self._must_reload_functions and not changed_fields

        needs_new_core = (
            is_reassigned_with_functions
            or not changed_fields <= _MID_EPISODE_FIELDS
            or render_mode != self.render_mode
        )
        if needs_new_core:
            return self.replacement(scenario, self.n_networks, render_mode)
        self.engine.update_params(scenario)
        return self

    def replacement(
        self, scenario: Scenario, n_networks: int, render_mode: str | None
    ) -> "EnvCore":
        """A new core to take this one's place, which is refused if it has other spaces."""
        core = EnvCore(scenario, n_networks, render_mode, "flat" if self.flat_info else "nested")
        if not core.has_spaces_of(self):
            raise MacMemError("scenario: it would change the spaces; make a new environment for it")
        return core

    # The engine

    def _protocol_tables(self) -> list[Any]:
        """The arrays that define the other users' protocols, which the caller can replace."""
        tables = []
        for team in self._teams:
            if is_protocol(team.policy):
                tables += [getattr(team.policy, name) for name in TABLES]
        return tables

    def _read_protocols(self, scenario: Scenario) -> None:
        """Note the other users' protocols, and compile them if `SingleAgentEngine` can run them."""
        self._tables_in_use = self._protocol_tables()
        self._compiled_protocols = None

        is_one_among_others = scenario.n_agents == 1 and scenario.n_users > 1
        needs_all_users = self.render_mode is not None  # that engine keeps only the agent's slots
        if is_one_among_others and not needs_all_users and SINGLE_AGENT.covers(scenario):
            self._compiled_protocols = ProtocolTable.of(self._teams, scenario)

    def _build_engine(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self.engine: Engine
        if self._compiled_protocols:  # the fast path, which plays the other users by itself
            self.engine = SingleAgentEngine(
                scenario, self.n_networks, rng, self._compiled_protocols
            )
            self._population = Population(self.engine, [])
        else:
            self.engine = Engine(scenario, self.n_networks, rng)
            self._population = Population(self.engine, self._teams)
        self._recorder = TimelineRecorder(self.engine) if self.render_mode else None
