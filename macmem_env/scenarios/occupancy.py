"""When primary users take the channels: by Markov chains, or as a trace has recorded it."""

from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from macmem_env.files.validation import FrozenModel, Rates, Whole
from macmem_env.scenarios.recording import Recording
from macmem_env.symbols import Array

_Trace = Annotated[Recording, PlainValidator(Recording.of), PlainSerializer(Recording.source)]


class Occupancy(FrozenModel):
    """The primary users of a scenario: either both probabilities of a Markov chain, or a trace.

    Attributes:
        stay_free: The probability that a free channel is free in the next slot, or a list with one
            for each channel.
        stay_taken: The probability that a taken channel is taken in the next slot, or such a list.
        trace: A file or an array, with a row for each slot and a column for each channel.
        free: The value that stands for a free channel in the trace.
        digest: The hash of the trace that a stored result was made with. Any other is refused.
    """

    stay_free: Rates | None = None
    stay_taken: Rates | None = None
    trace: _Trace | None = None
    free: Annotated[Whole, Field(ge=0, le=1)] = 0
    digest: Annotated[str | None, Field(coerce_numbers_to_str=True)] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.digest and not self.trace:
            raise ValueError("its trace was an array, which is not stored; give the scenario again")

        n_probabilities = sum(value is not None for value in self._probabilities().values())
        if n_probabilities != (0 if self.trace else 2):
            raise ValueError("give either stay_free and stay_taken, or a trace")
        if self.free and not self.trace:
            raise ValueError("free: it is for a trace")
        if self.trace and self.digest not in (None, self.trace.digest):
            raise ValueError(f"the trace {self.trace.path} has changed since its digest was taken")

        vars(self)["digest"] = None  # once checked, it must not tell equal scenarios apart
        return self

    def _probabilities(self) -> dict[str, float | tuple[float, ...] | None]:
        return {"stay_free": self.stay_free, "stay_taken": self.stay_taken}

    def require_channels(self, n_channels: int) -> None:
        """Refuse a trace or probabilities that do not describe this many channels."""
        if self.trace and self.trace.n_channels != n_channels:
            raise ValueError(
                f"occupancy: the trace has columns for {self.trace.n_channels} channels, "
                f"but n_channels is {n_channels}"
            )
        for name, value in self._probabilities().items():
            if isinstance(value, tuple) and len(value) != n_channels:
                raise ValueError(
                    f"occupancy.{name}: give one probability, "
                    f"or one for each of {n_channels} channels"
                )

        never_changes = (self.stay_probabilities(n_channels) == 1).all(axis=1)
        if never_changes.any():
            raise ValueError(
                "occupancy: if both probabilities are 1, nothing says how a channel starts"
            )

    def stay_probabilities(self, n_channels: int) -> Array:
        """The probabilities to stay free and to stay taken, or 0 under a trace. Shape (K, 2)."""
        stay_free = np.broadcast_to(self.stay_free or 0.0, n_channels)
        stay_taken = np.broadcast_to(self.stay_taken or 0.0, n_channels)
        return np.column_stack([stay_free, stay_taken])

    def taken_rows(self) -> Array:
        """A bit mask of the taken channels for each row of the trace; empty without a trace."""
        if self.trace is None:
            return np.zeros(0, np.uint64)
        all_channels = 2**self.trace.n_channels - 1
        flipped_bits = np.uint64(all_channels if self.free == 1 else 0)
        return np.frombuffer(self.trace.rows, "<u8") ^ flipped_bits

    def record(self, locate: Callable[[str], str]) -> dict[str, Any]:
        """The fields as plain data, with the trace's path as `locate` gives it."""
        if self.trace is None:
            return {name: np.array(value).tolist() for name, value in self._probabilities().items()}
        path = locate(self.trace.path) if self.trace.path else None
        return {"trace": path, "free": self.free, "digest": self.trace.digest}
