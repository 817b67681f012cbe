"""Which fields each fast path covers. Any other field sends the work to the general engine.

The tests play every pair of fields that a path names here, beside the environment.
"""

from collections.abc import Collection, Container, Mapping
from dataclasses import dataclass, field
from typing import Any

from macmem_env.scenarios.model import Scenario, fields_with_only
from macmem_env.scenarios.roles import AGENT, OBSERVATION


@dataclass(frozen=True)
class FastPath:
    fields: Collection[str]
    functions: Collection[str] = ()  # those of them that may hold a custom function
    values: Mapping[str, Container[object]] = field(default_factory=dict)  # where not all will do

    def uncovered_fields(self, scenario: Scenario) -> list[str]:
        """The fields that are set, and that it does not cover."""
        return [
            name
            for name, value in scenario.in_force().items()
            if name not in (self.functions if callable(value) else self.fields)
            or (name in self.values and value not in self.values[name])
        ]

    def covers(self, scenario: Scenario) -> bool:
        return not self.uncovered_fields(scenario)


_AGENTS_OWN = fields_with_only(AGENT)  # no figure of a protocol depends on these
_PAPER = ("n_users", "theta", "critical_rate", "message_length", "feedback", "durations")
_NOISES = ("packet_loss", "ack_loss", "sensing_error", "capture")
_PLAIN = (*_PAPER, "deadline", "groups")
_ONE_MESSAGE = (
    *(*_PLAIN, *_AGENTS_OWN, *_NOISES, "round_slots", "hears", "leave_rate", "join_rate"),
    *("arrival_rate", "queue_size", "burst_length", "packet_deadline", "n_channels", "occupancy"),
)

# A slot from which the compiler has dropped every step that plain channels lack.
PLAIN_SLOT = FastPath((*_PLAIN, *_AGENTS_OWN, "n_channels"), _AGENTS_OWN)
# The course of `Node-v0`, which keeps only the agent's own window.
_LONE: dict[str, Any] = {"reward": ("fair", "share", "throughput"), "n_users": range(65)}
SINGLE_AGENT = FastPath((*_PLAIN, *_AGENTS_OWN), fields_with_only(OBSERVATION), _LONE)
# One critical message at a time, branched off from an undisturbed normal phase.
PROBES = FastPath(_ONE_MESSAGE, (*_AGENTS_OWN, "channel", "feedback"))
# The simulator of protocols.
COMPILED = FastPath((*_ONE_MESSAGE, "max_critical", "alarm_size", "priorities"), _AGENTS_OWN)
# Whole stretches of a neural network in one call. No group can act in between, nor any function.
_BUILT_IN = {*COMPILED.fields} - {"groups", "round_slots"}
LSTM = FastPath(_BUILT_IN)
# The Markov chain, whose users are exchangeable and have no state but their machine's.
EXACT = FastPath((*_PAPER, *_AGENTS_OWN, *_NOISES), _AGENTS_OWN)
