"""Playing networks unmeasured, until they have settled."""

from macmem_env.metrics.tally import Totals
from macmem_env.runtime.progress import ReportProgress
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.drift import Drift, drift_between

PROGRESS_SHARE = 1 / 3  # of a long run's progress bar

_FIRST_SEGMENT_DIVISOR = 8
_SHORT_SEGMENT_DIVISOR = 4  # a segment is short if it is less than this part of all before it


class WarmUp:
    """It plays segments that double in length, and compares each with the one before.

    Args:
        simulator: The networks, at their start.
        typical_slots: The usual length of a warm-up. The first segment is a small part of it.
        report: Takes the progress.

    Attributes:
        played: The slots so far, in each network.
    """

    def __init__(self, simulator: Simulator, typical_slots: int, report: ReportProgress) -> None:
        self._simulator = simulator
        self._report = report
        self._next_length = max(typical_slots // _FIRST_SEGMENT_DIVISOR, 1)
        self._previous: Totals | None = None
        self._drifting = True  # until a segment has been played
        self.played = 0

    def play(self, min_slots: int, max_slots: int) -> None:
        """Play up to slot `min_slots`, and then while networks drift, until past `max_slots`."""
        while self.played < min_slots or (self._drifting and self.played < max_slots):
            length = self._next_length
            if self.played < min_slots:
                length = min(length, min_slots - self.played)

            self._simulator.clear()
            self._simulator.run(length)
            self.add_segment(length)
            self._report(PROGRESS_SHARE * min(self.played / min_slots, 1), "warming up")

    def add_segment(self, length: int) -> Drift | None:
        """Count the slots that the simulator has just played, and return their drift, if any."""
        totals = self._simulator.totals()
        drift = None
        if self._previous is not None:
            drift = drift_between(self._simulator.scenario, self._previous, totals)
            if not drift and _SHORT_SEGMENT_DIVISOR * length < self.played:
                # By itself it would be too noisy to show a later drift.
                totals = {name: self._previous[name] + totals[name] for name in totals}

        self._previous = totals
        self._drifting = drift is not None
        self.played += length
        self._next_length = self.played
        return drift
