"""A whole network as a discrete-time Markov chain in the PRISM language."""

import numpy as np

from macmem_bench.display.rules import require_protocol
from macmem_bench.export.templates import filled
from macmem_env.errors import MacMemError
from macmem_env.policies.automata.states import minimal
from macmem_env.policies.base import Policy, require_feedback
from macmem_env.scenarios.coverage import FastPath
from macmem_env.scenarios.model import Scenario, fields_with_only
from macmem_env.scenarios.roles import AGENT
from macmem_env.symbols import FEEDBACK_OF_EVENT

_NO_EFFECT = ("theta", *fields_with_only(AGENT))  # on what a given protocol does
_NOISES = ("packet_loss", "ack_loss", "sensing_error", "capture")
MODELLED = FastPath(
    ("n_users", "critical_rate", "message_length", "feedback", *_NOISES, *_NO_EFFECT), _NO_EFFECT
)


def prism_model(policy: Policy, scenario: Scenario) -> str:
    protocol = minimal(require_protocol(policy))
    require_feedback(protocol, scenario)
    if beyond := MODELLED.beyond(scenario):
        raise MacMemError(f"{', '.join(beyond)}: a PRISM model of macmem cannot express this")
    protocol = protocol.for_channels(1)
    return filled(
        "model.prism.jinja",
        protocol,
        scenario,
        users=range(1, scenario.n_users + 1),
        noises={name: getattr(scenario, name) for name in _NOISES},
        ends=_chances_to_end(scenario),
        heard=FEEDBACK_OF_EVENT[scenario.alphabet],
        moves=protocol.successors.tolist(),
        decimal=lambda number: np.format_float_positional(number, trim="0"),
    )


def _chances_to_end(scenario: Scenario) -> list[float]:
    """That a packet is its message's last, by the number of those before it. A geometric length
    has one such chance for all."""
    length = scenario.message_length
    if length.geometric:
        return [1 / length.geometric]
    return (length.probabilities / np.cumsum(length.probabilities[::-1])[::-1]).tolist()
