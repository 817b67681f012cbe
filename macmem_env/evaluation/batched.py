"""The general simulator: any policies on any variant, all networks a slot at a time."""

import copy

import numpy as np

from macmem_env.policies.population import Population, Team
from macmem_env.scenario import Scenario


class BatchedSimulator:
    """The same interface as `CompiledSimulator`, over the channel that the environments use."""

    def __init__(
        self, teams: list[Team], scenario: Scenario, n_networks: int, rng: np.random.Generator
    ) -> None:
        self._population = Population(scenario, teams, n_networks, rng)
        channel = self._population.channel
        self.networks, self.users, self.delays = channel.networks, channel.users, channel.delays
        self.unfinished = np.zeros(self.users.shape, np.int64)

    def run(self, slots: int, probes: int = 0, patience: int = 0) -> int:
        """See `CompiledSimulator.run`."""
        rng = self._population.channel.rng
        times = [slots] if probes == 1 else np.sort(rng.integers(slots + 1, size=probes)).tolist()
        now = spent = 0
        for time in times:
            self._play(time - now)
            now = time
            if not self.unfinished.any():
                spent += self._probe(patience)
        self._play(slots - now)
        return spent

    def _play(self, slots: int) -> None:
        for _ in range(slots):
            self._population.step()

    def _probe(self, patience: int) -> int:
        branch = copy.deepcopy(self._population)
        channel = branch.channel
        channel.reseed(self._population.channel.rng.spawn(1)[0])
        channel.strike(np.ones(len(self.networks), np.bool_))
        spent = 0
        while channel.networks["n_critical"].any() and (
            spent < patience or channel.users["delay"].max() < patience
        ):
            branch.step()
            spent += 1
        for name in ("messages", "lost", "worst", "missed"):
            self.users[name] = channel.users[name]
        self.delays[:] = channel.delays
        self.unfinished += channel.users["remaining"] > 0
        return spent
