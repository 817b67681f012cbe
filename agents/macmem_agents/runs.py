"""The folder that training or synthesis leaves, and its record of how it was made."""

import platform
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from itertools import zip_longest
from pathlib import Path
from typing import Any

from macmem_agents.extras import require_extra
from macmem_agents.goals import Goal, Standing
from macmem_agents.limits import Limits
from macmem_agents.settings import RunSettings, Scenarios
from macmem_baselines import Verdict
from macmem_baselines.judging.scorecard import Scorecard
from macmem_baselines.judging.trial import Trial
from macmem_env import MacMemError, Metrics, Policy, Scenario, save_protocol, storage
from macmem_env.learning import is_network, save_network
from macmem_env.measuring import Options, Tabular
from macmem_env.plugins import is_protocol
from macmem_env.settings import naming, scenario_from_data
from macmem_env.storage import PathLike, current

VERSION = 2
RECORD = "run.json"
_RESULTS = PROTOCOL, NETWORK, MODEL = "protocol.json", "network.safetensors", "model.zip"
CHECKPOINT, CURVE, STEPS = "checkpoint.pt", "curve.csv", "search.json"
UNFINISHED = "unfinished"  # where a run keeps its files until it can replace an earlier result
FRONTIER = ("frontier", "frontier.csv", "frontier.png", "frontier.pdf")
SIZES = "sizes.csv", "sizes.png", "sizes.pdf"
_OWNED = (RECORD, *_RESULTS, CHECKPOINT, CURVE, STEPS, UNFINISHED, *FRONTIER, *SIZES)

_PACKAGES = ("macmem", "numpy", "scipy", "numba", "gymnasium", "cmaes")
_FINAL_EFFORT = 2  # so that the last simulation can confirm a narrow margin
_version_of = cache(metadata.version)  # asked for at every checkpoint and every job of a sweep


@dataclass(frozen=True)
class Result(Tabular):
    """What a run found: its best policy inside the limits, or else one that is not inside.

    Attributes:
        policy: The policy.
        metrics: Its metrics, on other seeds than those that selected it.
        limits: What it had to keep to.
        missed: Every limit that it misses, those of live traffic too.
        others: The same for each further scenario of the run.
        verdict: The full verdict on those metrics, once the run is finished.
        scenario: The one that the metrics are for.
        curve: The learning curve, with a row for each evaluation on the way. A row has `steps`
            and the metrics, on the seed that selects a policy. Steps are user-steps, or for
            `synthesize` the finished stages of its search.
    """

    policy: Policy
    metrics: Metrics
    limits: Limits
    missed: tuple[str, ...] = ()
    others: tuple["Result", ...] = ()
    verdict: Verdict | None = None
    scenario: Scenario | None = None
    curve: tuple[dict[str, Any], ...] = field(default=(), kw_only=True, repr=False, compare=False)

    @property
    def inside_limits(self) -> bool:
        """Whether it misses no limit in any of the run's scenarios."""
        inside = not self.missed and not self.limits.broken_by(self.metrics)
        return inside and all(other.inside_limits for other in self.others)

    def to_dict(self) -> dict[str, Any]:
        """The object that `macmem train --json` prints, less the verdict."""
        outcome = {"inside_limits": self.inside_limits, "limits": dict(self.limits)}
        others = {"others": [other.to_dict() for other in self.others]} if self.others else {}
        return self.metrics.to_dict() | outcome | {"missed": self.missed} | others

    def records(self) -> list[dict[str, Any]]:
        """A row for each metric, with its interval and its limit."""
        limits = dict(self.limits)
        return [row | {"limit": limits.get(row["metric"], "")} for row in self.metrics.records()]


def versions(*more: str) -> dict[str, str]:
    names = _PACKAGES + more
    return {"python": platform.python_version()} | {name: _version_of(name) for name in names}


@dataclass
class Run:
    """One run of `learn`, `train`, `synthesize` or `distil`. Without a folder nothing is stored."""

    folder: Path | None
    given: list[Scenario]  # from which its settings make its `scenarios`
    settings: Any
    command: str | None = None
    warm_start: dict[str, Any] | None = None  # its name and provenance
    resumed: bool = False
    new_budget: bool = False
    goals: list[Goal] = field(default_factory=list)
    teacher: dict[str, Any] | None = None  # of `distil`: its name and provenance

    def __post_init__(self) -> None:
        self.scenarios: list[Scenario] = self.settings.expanded(self.given)

    @classmethod
    def of(
        cls,
        kind: type[RunSettings],
        scenario: Scenarios,
        out: PathLike | None,
        resume: bool,
        command: str | None,
        settings: dict[str, Any],
    ) -> "Run":
        """A new run, or the recorded one in `out`, of which only the budget may change."""
        folder, job = None if out is None else Path(out), kind.job
        if not resume:
            chosen = kind(**settings)
            return cls(folder, chosen.scenarios(scenario), chosen, command)
        if folder is None:
            raise MacMemError("resume needs a folder: give out")
        record = read_record(latest_in(folder))
        parts = ("scenario", "settings", "limits")
        if record.get("job") != job or not all(isinstance(record.get(key), dict) for key in parts):
            raise MacMemError(f"{folder}: not the record of a {job} run, so it cannot be resumed")
        recorded = kind(**record["settings"])
        another_budget = any(settings.get(key) for key in kind.budget)
        chosen = recorded.replace(**dict.fromkeys(kind.budget * another_budget) | settings)
        given = chosen.scenarios(recorded_scenarios(folder) if scenario is None else scenario)
        scenarios, trained = chosen.expanded(given), f"{folder} was trained"
        entries = [record, *record.get("others", ())]
        if len(entries) != len(scenarios):
            raise MacMemError(f"{trained} on {len(entries)} scenarios, not {len(scenarios)}")
        goals = []
        for entry, setting in zip(entries, scenarios, strict=True):
            before = (
                Scenario().record()
                | entry["scenario"]
                | recorded.model_dump(exclude=set(kind.budget))
            )
            for key, value in (setting.record() | chosen.model_dump()).items():
                if before.get(key, value) != value:
                    raise MacMemError(f"{trained} with {key} = {before[key]}, not {value}")
            if entry.get("custom_code") not in (None, _custom_code(setting)):
                raise MacMemError(f"{trained} with other custom code, or settings of it")
            goals.append(Goal(setting, Limits(**entry["limits"])))
        origin = record.get("command"), record.get("warm_start")
        changed = chosen != recorded
        return cls(folder, given, chosen, *origin, resumed=True, new_budget=changed, goals=goals)

    def require_packages(self, tensorboard: bool) -> None:
        if tensorboard and self.folder is None:
            raise MacMemError("tensorboard needs a folder: give out")
        require_extra("train", "Training", self.settings.packages)
        if tensorboard:
            require_extra("tensorboard", "Logging to TensorBoard")

    @contextmanager
    def claimed(self, overwrite: bool) -> Iterator[None]:
        """Hold the folder for this run alone, and set the goals."""
        if self.resumed and overwrite:
            raise MacMemError("resume and overwrite exclude each other")
        if self.folder is None:
            self._set_goals()
            yield
            return
        allowed = overwrite or self.resumed or _holds_only_a_record(self.folder)
        remedy = "--overwrite" if self.teacher else "--resume or --overwrite"
        with storage.result_folder(self.folder, _OWNED, allowed, remedy):
            has_result = any((self.folder / name).exists() for name in _RESULTS)
            replaces = has_result and not self.resumed
            self._aside = replaces or (self.resumed and latest_in(self.folder) != self.folder)
            self._set_goals()
            yield

    def stored(self, name: str) -> Path | None:
        """A file that the resumed run left."""
        path = current(latest_in(self.folder), name) if self.folder and self.resumed else None
        return path if path and path.exists() else None

    def result(self, policy: Policy, standings: Sequence[Standing], *verdicts: Verdict) -> Result:
        """From how the policy stands to each goal."""
        stamped = self._stamped(policy)
        first, *others = (
            Result(stamped, one.metrics, goal.limits, tuple(one.missed), (), verdict, goal.scenario)
            for goal, one, verdict in zip_longest(self.goals, standings, verdicts)
        )
        return replace(first, others=tuple(others))

    def final_result(self, policy: Policy, threads: int = 1) -> Result:
        """Selection used another seed, so a simulated figure here is not flattered by it."""
        options = Options(seed=self.settings.seed, threads=threads)
        trials = [Trial(policy, goal.scenario, options, _FINAL_EFFORT) for goal in self.goals]
        standings = [goal.assess(trial) for goal, trial in zip(self.goals, trials, strict=True)]
        verdicts = (Scorecard.of(trial.scenario).score_of(trial).verdict for trial in trials)
        return self.result(policy, standings, *verdicts)

    def _stamped(self, policy: Policy) -> Policy:
        """The policy with its origin. One that grew from a hand-written start is not learned."""
        if not (is_protocol(policy) or is_network(policy)):
            return policy
        start = self.warm_start or self.teacher
        learned = start is None or start["provenance"].get("learned") is True
        rounding = {key: value for key, value in policy.provenance.items() if key == "rounding"}
        name = self.folder.resolve().name[:200] if self.folder else self.settings.job
        provenance = {"learned": learned, **self._origin(), **rounding}
        return policy.replace(name=name, provenance=provenance)

    def save(
        self, result: Result, finished: bool, add: Callable[[Path], None], **progress: Any
    ) -> None:
        """Replace the folder's files all at once. `add` writes those of the job itself."""
        if self.folder is None:
            return
        target = self.folder / UNFINISHED if self._aside and not finished else self.folder
        with storage.ResultFolder(target, _OWNED).replacing() as aside:
            if is_protocol(result.policy):
                save_protocol(result.policy, aside / PROTOCOL)
            elif is_network(result.policy):
                save_network(result.policy, aside / NETWORK)
            add(aside)
            outcome = {"finished": finished, **progress, "result": result.to_dict()}
            record = storage.header("run", VERSION) | self._origin() | outcome
            storage.write_json(aside / RECORD, record)

    def _set_goals(self) -> None:
        self.goals = self.goals or [Goal(one, self.settings.limits(one)) for one in self.scenarios]

    def _origin(self) -> dict[str, Any]:
        first, *others = (
            {"scenario": goal.scenario.record(), "limits": dict(goal.limits)}
            | ({"custom_code": code} if (code := _custom_code(goal.scenario)) else {})
            for goal in self.goals
        )
        given = [{"scenario": one.record()} for one in self.given]
        return {
            "job": self.settings.job,
            "command": self.command,
            **first,
            **({"others": others} if others else {}),
            **({"given": given} if self.given != self.scenarios else {}),
            "settings": self.settings.model_dump(),
            "versions": versions(*self.settings.packages),
            "warm_start": self.warm_start,
            **({"teacher": self.teacher} if self.teacher else {}),
        }


def latest_in(folder: Path) -> Path:
    """Where the files of the last run in a folder are."""
    return folder / UNFINISHED if current(folder / UNFINISHED, RECORD).is_file() else folder


def read_record(folder: Path) -> dict[str, Any]:
    if not current(folder, RECORD).is_file():
        raise MacMemError(f"{folder}: not a training folder, since it has no {RECORD}")
    return storage.read_document(current(folder, RECORD), "run", VERSION)


def recorded_scenarios(folder: Path) -> list[Scenario]:
    """Those given to the last run in a folder, unless they have functions of a user's own."""
    record, found = read_record(latest_in(folder)), []
    with naming(folder / RECORD):
        for entry in record.get("given") or (record, *record.get("others", ())):
            if not isinstance(fields := entry.get("scenario"), dict):
                raise MacMemError("scenario: missing")
            if any(isinstance(value, str) and ":" in value for value in fields.values()):
                raise MacMemError("its scenario has custom functions; give the same scenario again")
            found.append(scenario_from_data(fields, folder))
    return found


def _custom_code(scenario: Scenario) -> str | None:
    return storage.fingerprint(scenario.functions()) if scenario.functions() else None


def _holds_only_a_record(folder: Path) -> bool:
    """As a run does that was stopped before it had any result."""
    names = {name for name in storage.contents(folder) if not name.startswith(".")}
    names |= {name for name in _OWNED if current(folder, name).exists()}
    if not names <= {RECORD, "tensorboard"}:
        return False
    return RECORD not in names or read_record(folder).get("result") is None
