import gc
import os
import sys
from dataclasses import dataclass

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")  # tests run in parallel already
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Torch and numba leave millions of objects, which the collector need not visit again."""
    gc.freeze()
    gc.set_threshold(50_000)


@dataclass
class Ended:
    status: int
    out: str
    err: str

    @property
    def json(self):
        import json

        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))


@pytest.fixture
def macmem(capsys, monkeypatch, tmp_path):
    """Run the command in this process, in an empty folder."""
    from macmem_bench.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["macmem", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return Ended(ended.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def jobs_in_this_process(monkeypatch):
    """A sweep or a suite starts no workers, each of which takes seconds to load."""
    from macmem_bench.sweep import runner

    monkeypatch.setattr(
        runner, "run_locally", lambda jobs, _: ((k, runner.run_job(j)) for k, j in jobs.items())
    )
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # a test may rewrite its own module


@pytest.fixture(scope="session")
def brief_scorecards():
    return {}


@pytest.fixture
def brief_simulations(monkeypatch, brief_scorecards):
    """Simulations of the default length get about a tenth of their slots, and so wider intervals.
    It is for tests whose subject is not the verdict or the precision of a metric."""
    from macmem_baselines.judging.scorecard import Scorecard
    from macmem_env.simulation import plan, safety

    fewer = {"networks": (8, 16), "fair_waits": 50, "fewest_slots": 20_000, "warm_up": 25}
    monkeypatch.setattr(plan, "_COMPILED", plan._COMPILED._replace(**fewer))
    fewer = {"networks": (8, 32), "fair_waits": 15, "fewest_slots": 1000, "most_slots": 20_000}
    monkeypatch.setattr(plan, "_BATCHED", plan._BATCHED._replace(**fewer))
    monkeypatch.setattr(plan, "_LONG_SLOTS", 4000)
    monkeypatch.setattr(plan, "_LONGEST_SLOTS", 20_000)
    monkeypatch.setattr(safety, "_NETWORKS", 8)
    monkeypatch.setattr(safety, "_USUAL_STRETCH", 0)
    monkeypatch.setattr(Scorecard, "_kept", brief_scorecards)


@pytest.fixture
def short_lessons(monkeypatch):
    """`distil` learns from a tenth of the usual slots, and glances at fewer students."""
    from macmem_agents.distilling import ladder, starts

    monkeypatch.setattr(starts, "_LESSONS", 60_000)
    monkeypatch.setattr(starts, "_REMEMBERED", 30_000)
    monkeypatch.setattr(ladder, "_DRIVEN", 15_000)
    monkeypatch.setattr(ladder, "_SHARE_MERGED", ((20, 2), (0, 4)))


@pytest.fixture
def private_registry(monkeypatch):
    """What a test registers is gone after it."""
    import gymnasium

    from macmem_env.scenarios import registry

    registry.load_plugins()
    monkeypatch.setattr(registry, "_variants", dict(registry._variants))
    monkeypatch.setattr(registry, "_policies", dict(registry._policies))
    before = set(gymnasium.registry)
    yield
    for id in set(gymnasium.registry) - before:
        del gymnasium.registry[id]
