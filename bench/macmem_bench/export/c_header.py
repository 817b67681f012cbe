"""A protocol or a neural network as one C99 header."""

import textwrap

import numpy as np

from macmem_bench.display.rules import require_protocol
from macmem_bench.export.templates import filled
from macmem_env.errors import MacMemError
from macmem_env.policies.automata.states import minimal
from macmem_env.policies.base import Policy
from macmem_env.policies.lstm.model import LSTMPolicy, is_lstm
from macmem_env.policies.protocol import Protocol, is_protocol
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FEEDBACK_OF_EVENT, Array

_ALWAYS = 2**32 - 1
_WIDTH = 100


def c_header(policy: Policy, scenario: Scenario) -> str:
    hops = policy.reading.hops if is_lstm(policy) else require_protocol(policy).picks_channels
    if hops and scenario.n_channels == 1:
        cause = f"{policy.name} chooses among channels, but the header would be for one"
        raise MacMemError(f"{cause}; give a scenario with several")
    if is_lstm(policy):
        return _of_network(policy, scenario)
    protocol = require_protocol(policy).for_channels(scenario.n_channels)
    return _of_protocol(minimal(protocol, may_rest=True), scenario)


def channels_of(policy: Policy) -> int:
    """The number that it was made for, by its provenance or else by its tables."""
    made_for = getattr(policy, "provenance", {}).get("scenario")
    if isinstance(made_for, dict) and "n_channels" in made_for:
        return made_for["n_channels"]
    tables = (policy.by_tuning, policy.hops) if is_protocol(policy) else ()
    return next((table.shape[-1] for table in tables if table is not None), 1)


def _of_protocol(protocol: Protocol, scenario: Scenario) -> str:
    chances = protocol.transmit
    hops = []
    if protocol.hops is not None:  # the same draw picks the hop, and the highest ones mean none
        leaving = np.minimum(protocol.hops[..., 1:].cumsum(axis=2), 1)
        leaving[(leaving == leaving[..., -1:]) & (protocol.hops[..., :1] == 0)] = 1
        hops = [_braced(row, "{}u") for row in _thresholds(chances[..., None] * leaving)]
    return filled(
        "protocol.h.jinja",
        protocol,
        scenario,
        n_types=chances.shape[1],
        heard=FEEDBACK_OF_EVENT["full" if protocol.next.shape[2] == 5 else "paper"],
        index="uint8_t" if len(chances) <= 256 else "uint16_t",
        thresholds=[_braced(row, "{}u") for row in _thresholds(chances)],
        hops=hops,
        by_tuning=[]
        if protocol.by_tuning is None
        else [_braced(row, "{}") for row in protocol.by_tuning],
        moves=[_braced(row, "{}") for row in protocol.next],
    )


def _thresholds(chances: Array) -> Array:
    rounded = np.clip(np.rint(chances * 2**32), 1, _ALWAYS - 1)  # what can happen still can
    return np.select([chances == 0, chances == 1], [0, _ALWAYS], rounded).astype(np.uint32)


def _of_network(network: LSTMPolicy, scenario: Scenario) -> str:
    reading = network.reading
    tensors = {
        name.replace(".", "_"): (values.shape, list(map(_wrapped_floats, values)))
        for name, values in network.tensors.items()
        if values.size
    }
    return filled(
        "network.h.jinja",
        network,
        scenario,
        reading=reading,
        n_types=1 + reading.levels,
        heard=FEEDBACK_OF_EVENT[reading.feedback],
        tensors=tensors,
        bounds=_braced(np.array(reading.bounds, np.float32), "{:.9e}f"),
    )


def _wrapped_floats(row: Array) -> str:
    """With nine digits, which give back every 32-bit float."""
    text = _braced(row, "{:.8e}f")
    return textwrap.fill(text, _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 5)


def _braced(values: Array, pattern: str) -> str:
    items = (_braced(one, pattern) if one.ndim else pattern.format(one) for one in values)
    return f"{{{', '.join(items)}}}"
