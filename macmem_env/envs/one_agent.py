"""What makes an environment `Node-v0`: user 0 is the only agent.

The other free users become a group at the head of the scenario's `groups`, with a fixed policy.
"""

from typing import Any

from gymnasium import spaces

from macmem_env.envs.base import BaseEnv
from macmem_env.envs.core import EnvCore
from macmem_env.envs.global_state import space_with_global_state, with_global_state
from macmem_env.errors import UnknownKeywordError
from macmem_env.files.validation import as_plain
from macmem_env.input_spaces import ObservationSpace
from macmem_env.policies.base import runs_on
from macmem_env.policies.resolve import load_policy
from macmem_env.scenarios.loading import load_scenario
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array


class OneAgentMixin(BaseEnv):
    """For `NodeEnv` and its batch, which set `_others_policy` before anything else."""

    _others_policy: Any = None  # None for the default

    def _load_scenario(self, source: Any, **fields: Any) -> Scenario:
        scenario = load_scenario(source, **fields)

        is_weighted = "fairness_weight" in scenario.in_force()  # which `share` would ignore
        if "reward" not in scenario.model_fields_set and not is_weighted:
            scenario = scenario.replace(reward="share")

        if scenario.n_agents == 1:
            return scenario
        others = {"policy": self._policy_of_others(scenario), "users": scenario.n_agents - 1}
        return scenario.replace(groups=[others, *scenario.groups])

    def _without_added_group(self, scenario: Scenario) -> Scenario:
        if not scenario.groups:
            return scenario
        stripped = scenario.replace(groups=scenario.groups[1:])
        was_added = scenario.groups[0].policy == as_plain(self._policy_of_others(stripped))
        return stripped if was_added else scenario

    def _policy_of_others(self, scenario: Scenario) -> Any:
        if self._others_policy is None:
            return _default_policy(scenario)
        return self._others_policy

    def _make_action_space(self, kind: str | None) -> spaces.Space[Any]:
        if kind is not None:
            raise UnknownKeywordError("got an unexpected keyword argument 'actions'")
        return spaces.Discrete(self._core.n_actions)

    def _network_states(self, core: EnvCore) -> Array:
        return with_global_state(core.engine, core.observe()).reshape(core.n_networks, -1)

    def _network_state_space(self) -> ObservationSpace:
        return space_with_global_state(self._core.agent_space())


def _default_policy(scenario: Scenario) -> str:
    """The name of a baseline that suits the scenario.

    With a colon at its end, a name means the registered policy even if a folder has that name too.
    """
    has_one_channel = scenario.n_channels == 1
    if scenario.max_critical is None:  # custom messages may pile up, which would jam `enhanced`
        name = "splitting:" if has_one_channel else "planned-splitting:"
    else:
        name = "enhanced:" if has_one_channel else "enhanced-split:"

    if runs_on(load_policy(name, scenario), scenario):
        return name
    return "priority-aloha:"
