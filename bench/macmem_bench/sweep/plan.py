"""A sweep file, and the jobs that it stands for."""

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from macmem_agents.learner.settings import LearningSettings
from macmem_agents.search.synthesis import SynthesisSettings
from macmem_agents.settings import TrainingSettings
from macmem_bench.sweep.job import Job, titles_of
from macmem_env.errors import MacMemError, prefix_errors, unknown
from macmem_env.files.reading import normalise_keys, read_document
from macmem_env.files.validation import FrozenModel, OneOrMore, Seed
from macmem_env.policies.recorded import scenario_for
from macmem_env.runtime.progress import progress_task
from macmem_env.scenarios.loading import scenario_from_data
from macmem_env.scenarios.model import Scenario, merged
from macmem_env.scenarios.sources import policy_path
from macmem_env.simulation.options import EvaluationOptions

VERSION = 1
MAX_JOBS = 100_000
_TRAINERS = {kind.job: kind for kind in (LearningSettings, TrainingSettings, SynthesisSettings)}


class _SweepFile(FrozenModel):
    seeds: Annotated[list[Seed], Field(min_length=1), OneOrMore] = [0]
    policies: Annotated[list[str], OneOrMore] = []
    trainers: list[dict[str, Any]] = []
    scenario: dict[str, Any] = {}
    grid: dict[str, Annotated[list[Any], Field(min_length=1), OneOrMore]] = {}
    method: Any = "auto"
    slots: Any = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.policies and not self.trainers:
            raise ValueError("give at least one of policies and trainers")
        if len(set(self.seeds)) < len(self.seeds):
            raise ValueError("seeds: one is given twice")
        return self


def plan(path: Path, trust: bool = False) -> list[Job]:
    """Read and check a sweep file. A policy that cannot be made fails its own jobs only."""
    document = read_document(path, "sweep", VERSION)
    with prefix_errors(path), progress_task("planning") as report:
        file = _SweepFile(**document)
        options = EvaluationOptions(method=file.method, slots=file.slots)
        grid = normalise_keys(file.grid)
        base = normalise_keys(file.scenario)
        entrants: list[tuple[str, Any, Any]] = [(spec, "evaluate", {}) for spec in file.policies]
        entrants += map(_trainer, file.trainers)
        names = [name for name, _, _ in entrants]
        if twice := [name for name in names if names.count(name) > 1]:
            raise MacMemError(f"{twice[0]!r} is listed twice; give each trainer its own name")
        count = math.prod(map(len, grid.values())) * len(entrants) * len(file.seeds)
        if count > MAX_JOBS:
            raise MacMemError(f"grid: it makes more than the limit of {MAX_JOBS:,} jobs")
        sources = {spec: _located(spec, path.parent) for spec in file.policies}
        titles = dict(zip(names, titles_of(names), strict=True))
        faults: dict[str, str] = {}
        if not base and "variant" not in grid:
            base, faults = _recorded_fields(sources, grid)
        jobs: list[Job] = []
        for values in itertools.product(*grid.values()):
            cell = dict(zip(grid, values, strict=True))
            scenario = scenario_from_data(merged(base, cell), path.parent)
            blank = Job(cell, "", scenario, options)
            blank = blank.among_groups(trust)
            record = blank.scenario.record()
            cell = {key: record.get(key, value) for key, value in cell.items()}
            for name, kind, settings in entrants:
                fewest, most = settings.get("users") or (1, math.inf)
                if not fewest <= blank.scenario.n_users <= most:
                    raise MacMemError(f"{name}: its users leave out n_users = {record['n_users']}")
                job = replace(blank, cell=cell, name=name, title=titles[name], kind=kind)
                if name in faults:
                    job = replace(job, fault=faults[name])
                elif kind == "evaluate":
                    job = job.evaluating(sources[name], trust)
                else:
                    chosen = _TRAINERS[kind](**settings).for_scenarios(scenario)
                    job = replace(job, settings=chosen.model_dump(exclude_defaults=True))
                jobs += job.for_seeds(file.seeds)
            report(len(jobs) / count, f"{len(jobs):,} jobs")
        return jobs


def _recorded_fields(
    sources: Mapping[str, Any], varying: Collection[str]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The fields that the saved policies record, other than those that the grid varies. Also the
    fault of each policy whose record cannot be read."""
    fields = Scenario.model_fields
    unset = {name: fields[name].default for name in varying if name in fields}
    faults = {}
    for name, source in sources.items():
        try:
            scenario_for([source], None, **unset)
        except MacMemError as error:
            faults[name] = str(error)
    readable = [source for name, source in sources.items() if name not in faults]
    return dict(scenario_for(readable, None, **unset).for_a_spec()), faults


def _trainer(entry: dict[str, Any]) -> tuple[str, Any, dict[str, Any]]:
    settings = normalise_keys(entry)
    kind = str(settings.pop("job", "train")).strip().lower()
    name = str(settings.pop("name", kind))
    with prefix_errors("trainers"):
        if kind not in _TRAINERS:
            raise unknown("job", kind, _TRAINERS)
        if "seed" in settings:
            raise MacMemError("seed: it comes from the sweep's own seeds")
        if fields := sorted(settings.keys() & {"memory", "counters"}):  # which are flags too
            raise MacMemError(f"{fields[0]}: it is a field of the scenario; move it there")
        return name, kind, _TRAINERS[kind](**settings).model_dump(exclude_defaults=True)


def _located(spec: str, folder: Path) -> str | Path:
    """In a form that means the same from any folder."""
    if path := policy_path(spec, folder):
        return path
    return spec if ":" in spec else f"{spec}:"
