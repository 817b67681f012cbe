"""The table of weights that training and evolution fill in."""

from dataclasses import dataclass
from typing import Any

from macmem_env import MacMemError, Protocol, Scenario
from macmem_env.policies.window import window_protocol, window_rows
from macmem_env.symbols import IDLE_COUNTER, LAST_HEARD_COLUMN, N_COUNTERS, TYPE_COLUMN, Array

MAX_MEMORY = 5


@dataclass(frozen=True)
class Table:
    """The log-odds of transmitting are a sum of up to three weights: one for the traffic type,
    one for the type and the window of observations, and, with counters, one for a normal user's
    last observation and its count of idle slots. Past traffic types are not read."""

    memory: int
    n_symbols: int
    n_counts: int  # 0 without counters
    deaf: bool = False  # made for ACK-only feedback

    @classmethod
    def of(cls, scenario: Scenario) -> "Table":
        if scenario.memory > MAX_MEMORY:
            raise MacMemError(
                f"memory: a table holds up to {MAX_MEMORY} slots, got {scenario.memory}"
            )
        sizes = scenario.input_sizes
        n_counts = sizes[IDLE_COUNTER - N_COUNTERS] if scenario.counters else 0
        return cls(scenario.memory, sizes[LAST_HEARD_COLUMN], n_counts, scenario.alphabet == "ack")

    @property
    def first_count_weight(self) -> int:
        return 2 + 2 * self.n_symbols**self.memory

    @property
    def size(self) -> int:
        return self.first_count_weight + self.n_symbols * self.n_counts

    def positions(self, rows: Any) -> list[Any]:
        """Which weights apply to each row of whole numbers, in NumPy or in torch."""
        critical = rows[:, TYPE_COLUMN]
        window = sum(rows[:, 1 + 2 * age] * self.n_symbols**age for age in range(self.memory))
        positions = [critical, 2 + 2 * window + critical]
        if self.n_counts:
            count = rows[:, 1 + 2 * self.memory + IDLE_COUNTER]
            own = self.first_count_weight + rows[:, LAST_HEARD_COLUMN] * self.n_counts + count
            positions.append(own * (1 - critical) + critical)
        return positions

    def protocol(self, chances: Any) -> Protocol:
        """Tabulate a function of input rows that reads no more than this table does."""
        return window_protocol(
            chances, self.memory, self.n_symbols, False, self.n_counts, self.deaf
        )

    def rows(self) -> Array:
        """An input row for each state of `protocol`, with normal traffic."""
        return window_rows(self.memory, self.n_symbols, False, self.n_counts).astype(int)
