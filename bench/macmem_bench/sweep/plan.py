"""A sweep file, and the jobs that it stands for."""

import hashlib
import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from macmem_agents.synthesis import SynthesisSettings
from macmem_agents.training_settings import TrainingSettings
from macmem_env import MacMemError, Policy, Protocol, Scenario, load_policy, registry
from macmem_env.errors import unknown
from macmem_env.evaluation.api import Method, SimulatedSlots
from macmem_env.files import naming, normalise_keys, read_document, strict_json
from macmem_env.scenario_file import scenario_from_data
from macmem_env.validation import AnyCase, Model, Seed, fold_case

VERSION = 1
MAX_JOBS = 100_000
_TRAINERS: dict[str, type[Model]] = {"train": TrainingSettings, "synthesize": SynthesisSettings}


class _SweepFile(Model):
    seeds: Annotated[list[Seed], Field(min_length=1)] = [0]
    policies: list[str] = []
    trainers: list[dict[str, Any]] = []
    scenario: dict[str, Any] = {}
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    method: Annotated[Method, AnyCase] = "auto"
    slots: SimulatedSlots = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.policies and not self.trainers:
            raise ValueError("give at least one of policies and trainers")
        if len(set(self.seeds)) < len(self.seeds):
            raise ValueError("seeds: one is given twice")
        return self


@dataclass(frozen=True)
class Job:
    """All that a worker needs, so that it reads no file of the driver's."""

    cell: dict[str, Any]  # the grid's values
    name: str
    seed: int
    scenario: Scenario
    kind: Literal["evaluate", "train", "synthesize"]
    settings: dict[str, Any]
    method: str
    slots: int | None
    policy: Policy | None = None
    fault: str | None = None  # why the job cannot be run

    @property
    def key(self) -> str:
        """Changes with whatever could change the result, such as a protocol file's content."""
        policies = [self.policy, *(group.policy for group in self.scenario.groups)]
        # Rounded, since an optimised parameter may differ in its last digits between machines.
        tables = [
            (p.transmit.round(6), p.next, p.start) for p in policies if isinstance(p, Protocol)
        ]
        identity = [self.scenario.record(), self.name, self.seed, self.kind, self.settings]
        text = strict_json([*identity, self.method, self.slots, tables])
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    def __str__(self) -> str:
        return " ".join(
            [self.name, *(f"{k}={v}" for k, v in {**self.cell, "seed": self.seed}.items())]
        )


def plan(path: Path) -> list[Job]:
    """Read and check a sweep file. A policy that cannot be made fails its own jobs only."""
    document = read_document(path, "sweep", VERSION)
    with naming(path):
        file = _SweepFile(**document)
        grid, base = normalise_keys(file.grid), normalise_keys(file.scenario)
        entrants: list[tuple[str, Any, dict[str, Any]]] = [
            (spec, "evaluate", {}) for spec in file.policies
        ] + list(map(_trainer, file.trainers))
        names = [name for name, _, _ in entrants]
        if twice := [name for name in names if names.count(name) > 1]:
            raise MacMemError(f"{twice[0]!r} is listed twice; give each trainer its own name")
        if math.prod(map(len, grid.values())) * len(entrants) * len(file.seeds) > MAX_JOBS:
            raise MacMemError(f"grid: it makes more than the limit of {MAX_JOBS:,} jobs")
        jobs = []
        for values in itertools.product(*grid.values()):
            cell = dict(zip(grid, values, strict=True))
            scenario = _self_contained(scenario_from_data(base | cell, path.parent))
            cell = {key: scenario.record().get(key, value) for key, value in cell.items()}
            for name, kind, settings in entrants:
                made = _load(name, scenario, path.parent) if kind == "evaluate" else {}
                shared = (scenario, kind, settings, file.method, file.slots)
                jobs += [Job(cell, name, seed, *shared, **made) for seed in file.seeds]
        return jobs


def _trainer(entry: dict[str, Any]) -> tuple[str, Any, dict[str, Any]]:
    settings = normalise_keys(entry)
    kind = str(fold_case(settings.pop("job", "train")))
    name = str(settings.pop("name", kind))
    with naming("trainers"):
        if kind not in _TRAINERS:
            raise unknown("job", kind, _TRAINERS)
        if "seed" in settings:
            raise MacMemError("seed: it comes from the sweep's own seeds")
        return name, kind, _TRAINERS[kind](**settings).model_dump(exclude_defaults=True)


def _self_contained(scenario: Scenario) -> Scenario:
    loaded = [
        group.replace(policy=load_policy(group.policy, scenario)) for group in scenario.groups
    ]
    return scenario.replace(groups=loaded)


def _load(spec: str, scenario: Scenario, folder: Path) -> dict[str, Any]:
    registered = spec.partition(":")[0].strip().lower() in registry.policies()
    beside = folder / spec
    try:
        return {
            "policy": load_policy(beside if not registered and beside.exists() else spec, scenario)
        }
    except MacMemError as error:
        return {"fault": str(error)}
