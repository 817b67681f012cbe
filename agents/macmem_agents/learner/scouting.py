"""Finding the network that is worth an evaluation, among those that a run passes through."""

from collections.abc import Sequence

from macmem_agents.learner.tasks import Task
from macmem_env import Scenario
from macmem_env.learning import NeuralNetwork, each
from macmem_env.measuring import Options, Runs, glance

_NEXT_SIZE = 1.15  # the least factor between sizes that are looked at
_CLEAR_LEAD = 0.003  # in `c_norm`, which a glance tells to about that
_LEAD_WEIGHT = 10  # of a shortfall in `c_norm`, against one in `share_lasting`


class Scout:
    """How a network for many sizes behaves over a hundred rounds is beyond the reach of its
    gradients, and so comes and goes as it learns. An evaluation takes too long to make often, so
    the scout glances at the network in between, and keeps the best that it has seen."""

    def __init__(self, tasks: Sequence[Task], seed: int, threads: int) -> None:
        self._tasks, self._threads = tasks, threads
        self._options = Options(seed=seed, live=True)
        self._best: tuple[tuple[int, float], int, NeuralNetwork] | None = None

    def look(self, steps: int, network: NeuralNetwork) -> None:
        shortfalls = self._shortfalls(network)
        worth = shortfalls.count(0), -sum(shortfalls)
        if self._best is None or worth >= self._best[0]:
            self._best = worth, steps, network

    def choose(self, steps: int, latest: NeuralNetwork) -> tuple[int, NeuralNetwork]:
        """The best since the last choice, which may be the `latest`, and its steps."""
        if self._best:
            self.look(steps, latest)
        best, self._best = self._best, None
        return best[1:] if best else (steps, latest)

    def _shortfalls(self, network: NeuralNetwork) -> list[float]:
        """Of each task. The first task of a band stands for all others at its further sizes."""
        bands: dict[range, list[Scenario]] = {}
        for task in self._tasks:
            bands.setdefault(task.sizes, task.nearby(_NEXT_SIZE))
        scenarios = [task.goal.scenario for task in self._tasks]
        scenarios += [one for band in bands.values() for one in band]
        seen = iter(
            each(lambda one: glance(Runs(network, one, self._options)), scenarios, self._threads)
        )
        own = [next(seen) for _ in self._tasks]
        nearby = {key: [next(seen)["share_lasting"] for _ in band] for key, band in bands.items()}
        return [
            _shortfall(task, found["c_norm"], min([found["share_lasting"], *nearby[task.sizes]]))
            for task, found in zip(self._tasks, own, strict=True)
        ]


def _shortfall(task: Task, c_norm: float, share_lasting: float) -> float:
    goal = task.goal
    behind = goal.c_norm_to_reach + _CLEAR_LEAD - c_norm
    unequal = goal.conduct.get("share_lasting", 0) - share_lasting
    return _LEAD_WEIGHT * max(behind, 0) + max(unequal, 0)
