"""Playing networks unmeasured, until they have settled."""

from macmem_env.metrics.tally import Totals
from macmem_env.runtime.progress import ReportProgress
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.drift import Drift, drift_of


class WarmUp:
    """Stretches double in length, and each is compared with the one before.

    Attributes:
        played: The slots so far, in each network.
        drifted: The slot at which the last stretch ended that differed from the one before.
    """

    def __init__(self, simulator: Simulator, first_length: int, report: ReportProgress) -> None:
        self._simulator = simulator
        self._length = first_length
        self._report = report
        self._last: Totals | None = None
        self.played = 0
        self.drifted = 0

    def play(self, least: int, most: int) -> None:
        """Up to slot `least`, and on while the networks drift, until slot `most` is passed."""
        while self.played < least or (self.drifted == self.played < most):
            length = min(self._length, least - self.played) if self.played < least else self._length
            self._simulator.clear()
            self._simulator.run(length)
            self.take_in(length)
            self._report(min(self.played / least, 1) / 3, "warming up")

    def take_in(self, length: int) -> Drift | None:
        """Count the stretch that the simulator has just played. Returns how it drifted."""
        totals = self._simulator.totals()
        last = self._last
        drift = drift_of(self._simulator.scenario, last, totals) if last else None
        if last and not drift and 4 * length < self.played:  # too short to show a later drift
            totals = {name: last[name] + part for name, part in totals.items()}
        self._last = totals
        self.played += length
        self._length = self.played
        if drift:
            self.drifted = self.played
        return drift
