"""Which fields each fast path covers. Any other field sends the work to the general engine.

The tests play every pair of fields that a path names here, and compare it with the environment.
"""

from collections.abc import Collection, Container, Mapping
from dataclasses import dataclass, field
from typing import Any

from macmem_env.scenarios.model import Scenario, fields_with_only
from macmem_env.scenarios.roles import AGENT, OBSERVATION


@dataclass(frozen=True)
class FastPath:
    """The scenarios that a fast path can play.

    Attributes:
        fields: The fields that may differ from their defaults.
        functions: The fields that may hold a custom function.
        values: For a field of which not every value is covered, the values that are.
    """

    fields: Collection[str]
    functions: Collection[str] = ()
    values: Mapping[str, Container[object]] = field(default_factory=dict)

    def covers(self, scenario: Scenario) -> bool:
        return not self.uncovered_fields(scenario)

    def uncovered_fields(self, scenario: Scenario) -> list[str]:
        """The fields that the scenario sets, and that this path does not cover."""
        fields = scenario.in_force()
        return [name for name, value in fields.items() if not self._covers_field(name, value)]

    def _covers_field(self, name: str, value: Any) -> bool:
        if name in self.values and value not in self.values[name]:
            return False
        if callable(value):
            return name in self.functions
        return name in self.fields


_AGENT_FIELDS = set(fields_with_only(AGENT))  # no metric of a protocol depends on these
_PAPER = {"n_users", "theta", "critical_rate", "message_length", "feedback", "durations"}
_PLAIN = _PAPER | _AGENT_FIELDS | {"deadline", "groups"}
_NOISE = {"packet_loss", "ack_loss", "sensing_error", "capture"}
_CHURN = {"leave_rate", "join_rate"}
_QUEUES = {"arrival_rate", "queue_size", "burst_length", "packet_deadline"}
_CHANNELS = {"n_channels", "occupancy"}
_GRAPHS = {"conflicts", "hears"}
_ONE_MESSAGE = _PLAIN | _NOISE | _CHURN | _QUEUES | _CHANNELS | _GRAPHS | {"round_slots"}
_MANY_MESSAGES = _ONE_MESSAGE | {"max_critical", "alarm_size", "priorities"}

# A slot from which the compiler has dropped every step that plain channels lack. A batch
# does without it if a model has `deliver`.
PLAIN_SLOT = FastPath(
    fields=_PLAIN | {"n_channels", "conflicts", "dynamics"}, functions=_AGENT_FIELDS | {"feedback"}
)

# The engine of `Node-v0`, which keeps only the agent's observation, for up to 64 users.
SINGLE_AGENT = FastPath(
    fields=_PLAIN,
    functions=fields_with_only(OBSERVATION),
    values={"reward": ("fair", "share", "throughput"), "n_users": range(1, 65)},
)

# One critical message at a time, branched off from an undisturbed normal phase.
PROBES = FastPath(
    fields=_ONE_MESSAGE | {"dynamics"}, functions=_AGENT_FIELDS | {"channel", "feedback"}
)

# The simulator of protocols.
COMPILED = FastPath(fields=_MANY_MESSAGES, functions=_AGENT_FIELDS)

# Whole rollouts of an LSTM in one call. No group can act in between, nor any custom function.
LSTM = FastPath(fields=_MANY_MESSAGES - {"groups", "round_slots"})

# The Markov chain, whose users are exchangeable and have no state but their protocol's.
EXACT = FastPath(fields=_PAPER | _AGENT_FIELDS | _NOISE, functions=_AGENT_FIELDS)
