"""A protocol or an LSTM as one C99 header."""

import textwrap

import numpy as np

from macmem_bench.display.rules import require_protocol
from macmem_bench.export.templates import fill_template
from macmem_env.errors import MacMemError
from macmem_env.policies.automata.states import minimal
from macmem_env.policies.base import Policy
from macmem_env.policies.lstm.model import LSTMPolicy, is_lstm
from macmem_env.policies.protocol import Protocol, is_protocol
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import COLLISION, FEEDBACK_OF_EVENT, Array

_DRAW_RANGE = 2**32  # the firmware draws 32 random bits in each slot
_UINT32_MAX = _DRAW_RANGE - 1  # the threshold that stands for a probability of 1
_MAX_UINT8_STATES = 256
_LINE_WIDTH = 100


def c_header(policy: Policy, scenario: Scenario) -> str:
    if is_lstm(policy):
        picks_channels = policy.encoding.hops
    else:
        picks_channels = require_protocol(policy).picks_channels
    if picks_channels and scenario.n_channels == 1:
        raise MacMemError(
            f"{policy.name} chooses among channels, but the header would be for one; "
            "give a scenario with several"
        )

    if is_lstm(policy):
        return _lstm_header(policy, scenario)
    protocol = require_protocol(policy).for_channels(scenario.n_channels)
    return _protocol_header(minimal(protocol, may_rest=True), scenario)


def intended_channels(policy: Policy) -> int:
    """How many channels a policy was made for, by its provenance or else by its tables."""
    made_for = getattr(policy, "provenance", {}).get("scenario")
    if isinstance(made_for, dict) and "n_channels" in made_for:
        return made_for["n_channels"]

    if is_protocol(policy):
        for table in (policy.by_tuning, policy.hops):
            if table is not None:
                return table.shape[-1]
    return 1


def _protocol_header(protocol: Protocol, scenario: Scenario) -> str:
    n_states, n_types, n_symbols = protocol.next.shape
    feedback_of_event = FEEDBACK_OF_EVENT["full" if n_symbols > COLLISION else "paper"]

    hop_thresholds = []
    if protocol.hops is not None:
        hop_thresholds = _threshold_rows(_hop_cdf(protocol.transmit, protocol.hops))
    by_tuning = []
    if protocol.by_tuning is not None:
        by_tuning = [_initialiser(row) for row in protocol.by_tuning]

    return fill_template(
        "protocol.h.jinja",
        protocol,
        scenario,
        n_types=n_types,
        feedback_of_event=feedback_of_event,
        state_type="uint8_t" if n_states <= _MAX_UINT8_STATES else "uint16_t",
        thresholds=_threshold_rows(protocol.transmit),
        hop_thresholds=hop_thresholds,
        by_tuning=by_tuning,
        next_states=[_initialiser(row) for row in protocol.next],
    )


def _hop_cdf(transmit: Array, hops: Array) -> Array:
    """The probability of transmitting with a hop of 1 to j + 1 channels, by (state, type, j).

    One draw decides both whether to transmit and the hop. The highest draws that transmit stay on
    the tuned channel.
    """
    cdf = np.minimum(hops[..., 1:].cumsum(axis=2), 1)
    never_stays = hops[..., :1] == 0
    cdf[never_stays & (cdf == cdf[..., -1:])] = 1  # so that rounding leaves no room to stay
    return transmit[..., None] * cdf


def _threshold_rows(probabilities: Array) -> list[str]:
    """For each state, the probabilities as thresholds on a draw. None is rounded to 0 or 1."""
    thresholds = np.clip(np.rint(probabilities * _DRAW_RANGE), 1, _UINT32_MAX - 1)
    thresholds[probabilities == 0] = 0
    thresholds[probabilities == 1] = _UINT32_MAX
    return [_initialiser(row, "{}u") for row in thresholds.astype(np.uint32)]


def _lstm_header(lstm: LSTMPolicy, scenario: Scenario) -> str:
    encoding = lstm.encoding
    tensors = {}
    for name, tensor in lstm.tensors.items():
        if tensor.size:
            rows = [_float_row(row) for row in tensor]
            tensors[name.replace(".", "_")] = {"shape": tensor.shape, "rows": rows}

    return fill_template(
        "lstm.h.jinja",
        lstm,
        scenario,
        encoding=encoding,
        n_types=1 + encoding.levels,
        feedback_of_event=FEEDBACK_OF_EVENT[encoding.feedback],
        tensors=tensors,
        bounds=_initialiser(np.array(encoding.bounds, np.float32), "{:.9e}f"),
    )


def _float_row(row: Array) -> str:
    """A row of weights on wrapped lines. Nine digits give back every 32-bit float."""
    text = _initialiser(row, "{:.8e}f")
    return textwrap.fill(text, _LINE_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 5)


def _initialiser(array: Array, number_format: str = "{}") -> str:
    """An array of any shape in C's nested braces."""
    if array.ndim == 0:
        return number_format.format(array)
    items = ", ".join(_initialiser(item, number_format) for item in array)
    return "{" + items + "}"
