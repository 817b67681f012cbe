"""Whether some inputs can be those that a scenario gives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from macmem_env.channel.custom import CustomFunctions
from macmem_env.errors import MacMemError
from macmem_env.files.fingerprint import fingerprint
from macmem_env.scenarios.inputs import ObservationLayout
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import OBSERVATION_DTYPE, Array

_SAMPLES = 8192
_FEW = 64  # values of a column, which the samples then all show
_MOST_STRANGE = 0.25  # of the values other than 0, since samples can miss a rare one


def require_same_function(digest: str | None, function: Callable[..., Any]) -> None:
    """For the observation function of a scenario, and the digest of the one that a policy read."""
    if digest not in (None, fingerprint(function)):
        raise MacMemError(
            "observation: this function, a value that it uses or the version of Python has changed "
            "since training; if it computes the same, pass --trust, or trust=True in Python"
        )


def could_show(scenario: Scenario, inputs: Array) -> bool | None:
    """For inputs (rows, features) of the right width. None if there is no telling, as for a custom
    observation with a state or with noise."""
    if callable(scenario.observation):
        return _could_come_from(scenario, inputs)
    layout = ObservationLayout(scenario)
    if not layout.encoded:
        return bool(((inputs % 1 == 0) & (inputs >= 0) & (inputs < layout.sizes)).all())
    ones = np.add.reduceat(inputs, np.cumsum(layout.sizes) - layout.sizes, axis=1)
    return bool(np.isin(inputs, (0, 1)).all() and (ones == 1).all())


def _could_come_from(scenario: Scenario, inputs: Array) -> bool | None:
    """By the values that the custom observation gives for random rows."""
    if hasattr(scenario.observation, "reset"):
        return None
    sizes = scenario.input_sizes
    rng = np.random.default_rng(0)
    parts = CustomFunctions(scenario)
    skew = rng.choice((1, 8), (1, _SAMPLES, 1))  # real counters are mostly small
    draws = rng.random((1, _SAMPLES, len(sizes))) ** skew
    for first in (1, 2):  # and real windows often repeat one observation, or one type
        window = draws[..., first : 1 + 2 * scenario.memory : 2]
        repeats = rng.random(window.shape) < rng.random((1, _SAMPLES, 1)) * 1.1
        window[...] = np.where(repeats, window[..., :1], window)
    rows = (draws * sizes).astype(OBSERVATION_DTYPE)
    samples = parts.observation(rows.copy())[0]
    if not np.array_equal(samples, parts.observation(rows)[0]):
        return None
    strange = 0
    for seen, column in zip(inputs.T, samples.T.astype(np.float64), strict=True):
        values = np.unique(column)
        if len(values) <= _FEW:
            strange += (~np.isclose(seen[:, None], values, atol=1e-6).any(axis=1)).sum()
        else:
            beyond = np.abs(seen - seen.clip(values[0], values[-1]))
            strange += (beyond > np.ptp(values) / 10).sum()
    return bool(strange <= _MOST_STRANGE * np.count_nonzero(inputs))
