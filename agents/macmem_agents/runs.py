"""One run of a trainer: how it starts or resumes, its result, and how that is stored."""

import platform
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from itertools import zip_longest
from pathlib import Path, PureWindowsPath
from typing import Any

from macmem_agents import run_folder
from macmem_agents.extras import require_extra
from macmem_agents.goals import Goal, Standing
from macmem_agents.limits import Limits
from macmem_agents.run_folder import BOARD, CHECKPOINT, LOGS, NETWORK, PROTOCOL, RECORD, UNFINISHED
from macmem_agents.settings import RunSettings, Scenarios
from macmem_baselines.judging.scorecard import Scorecard
from macmem_baselines.judging.trial import Trial
from macmem_baselines.judging.verdict import Verdict
from macmem_env.errors import MacMemError
from macmem_env.files.fingerprint import fingerprint
from macmem_env.files.folders import current, result_folder
from macmem_env.files.ownership import matching
from macmem_env.files.paths import shareable
from macmem_env.files.reading import PathLike, header
from macmem_env.files.saved_policies import POLICY_FILES
from macmem_env.files.writing import write_bytes, write_json
from macmem_env.metrics.notebook import Tabular
from macmem_env.metrics.result import Metrics
from macmem_env.policies.base import Policy
from macmem_env.policies.lstm.file import save_lstm
from macmem_env.policies.lstm.model import is_lstm
from macmem_env.policies.protocol import is_protocol
from macmem_env.policies.protocol_file import save_protocol
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.sources import input_files
from macmem_env.simulation.options import EvaluationOptions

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
    may_resume: bool = False  # whether it was asked to, be there a run to resume or not
    new_budget: bool = False
    goals: list[Goal] = field(default_factory=list)
    teacher: dict[str, Any] | None = None  # of `distil`: its name and provenance

    def __post_init__(self) -> None:
        self.scenarios: list[Scenario] = self.settings.expanded(self.given)
        for scenario in self.scenarios:
            scenario.require_reward_for_its_agents()
        self._place = ""  # what the names of its files begin with, until it is finished
        self._logs: list[str] = []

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
        """A new run or, with `resume`, the one in `out` if there is one. Of that, only the budget
        may change."""
        folder = None if out is None else Path(out)
        if resume and folder is None:
            raise MacMemError("resume needs a folder: give out")
        if resume and folder and run_folder.last_record(folder).is_file():
            return cls._resumed(kind, scenario, folder, settings)
        chosen = kind(**settings).for_scenarios(scenario)
        return cls(folder, chosen.scenarios(scenario), chosen, command, may_resume=resume)

    @classmethod
    def _resumed(
        cls, kind: type[RunSettings], scenario: Scenarios, folder: Path, settings: dict[str, Any]
    ) -> "Run":
        record = run_folder.read_record(folder, run_folder.last_place(folder))
        job = kind.job
        parts = ("scenario", "settings", "limits")
        if record.get("job") != job or not all(isinstance(record.get(key), dict) for key in parts):
            raise MacMemError(f"{folder}: not the record of a {job} run, so it cannot be resumed")
        recorded = kind(**{"features": False} | record["settings"])  # which version 1 lacks
        another_budget = any(settings.get(key) for key in kind.budget)
        chosen = recorded.replace(**dict.fromkeys(kind.budget * another_budget) | settings)
        given = chosen.scenarios(
            run_folder.given_scenarios(folder) if scenario is None else scenario
        )
        scenarios = chosen.expanded(given)
        trained = f"{folder} was trained"
        entries = [record, *record.get("others", ())]
        if len(entries) != len(scenarios):
            raise MacMemError(f"{trained} on {len(entries)} scenarios, not {len(scenarios)}")
        goals = []
        for entry, setting in zip(entries, scenarios, strict=True):
            digests = any("digest" in group for group in entry["scenario"].get("groups", ()))
            before = (
                Scenario().record()
                | _wherever_it_lies(entry["scenario"], digests)
                | recorded.model_dump(exclude=set(kind.budget))
            )
            for key, value in (
                _wherever_it_lies(setting.record(), digests) | chosen.model_dump()
            ).items():
                if before.get(key, value) != value:
                    raise MacMemError(f"{trained} with {key} = {before[key]}, not {value}")
            if entry.get("custom_code") not in (None, _custom_code(setting)):
                raise MacMemError(f"{trained} with other custom code, or settings of it")
            goals.append(Goal(setting, Limits(**entry["limits"])))
        origin = record.get("command"), record.get("warm_start")
        changed = chosen != recorded
        return cls(
            folder,
            given,
            chosen,
            *origin,
            resumed=True,
            may_resume=True,
            new_budget=changed,
            goals=goals,
        )

    def require_packages(self, tensorboard: bool) -> None:
        if tensorboard and self.folder is None:
            raise MacMemError("tensorboard needs a folder: give out")
        require_extra("train", "Training", self.settings.packages)
        if tensorboard:
            require_extra("tensorboard", "Logging to TensorBoard")

    @contextmanager
    def claimed(self, overwrite: bool, source: Any = None) -> Iterator[None]:
        """Hold the folder for this run alone, and set the goals. `source` is the policy that it
        starts from, if any, whose files it must not replace."""
        if self.may_resume and overwrite:
            raise MacMemError("resume and overwrite exclude each other")
        if self.folder is None:
            self._set_goals()
            yield
            return
        allowed = overwrite or self.resumed or run_folder.holds_only_a_record(self.folder)
        remedy = "--overwrite" if self.teacher or self.may_resume else "--resume or --overwrite"
        kind = run_folder.kind_of(self.settings.job)
        inputs = input_files(source, self.scenarios)
        with result_folder(self.folder, kind, allowed, remedy, inputs) as held:
            self._held = held
            own = held.own_files()
            if self.resumed:
                self._place = run_folder.last_place(self.folder)
                self._logs = [name for name in own if name.startswith(self._place + BOARD)]
                self._require_checkpoint(own)
            elif own.keys() & set(POLICY_FILES):
                self._place = UNFINISHED
            self._set_goals()
            yield

    def _require_checkpoint(self, own: Collection[str]) -> None:
        """Without it, training would start afresh, and soon replace the run's result."""
        has_policy = any(self._place + name in own for name in POLICY_FILES)
        if self.settings.budget and has_policy and not self.stored(CHECKPOINT):
            raise MacMemError(
                f"{self.folder}: it cannot be resumed, since its {CHECKPOINT} is gone"
            )

    @contextmanager
    def opening_log(self) -> Iterator[str]:
        """Yield the folder for TensorBoard. The file that the block begins there is this run's."""
        assert self.folder is not None
        before = matching(self.folder, [self._place + LOGS])
        yield str(self.folder / self._place / BOARD)
        now = matching(self.folder, [self._place + LOGS])
        self._logs += [name for name in now if name not in before]

    def stored(self, name: str) -> Path | None:
        """A file that the resumed run left."""
        path = current(self.folder, self._place + name) if self.folder and self.resumed else None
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
        options = EvaluationOptions(seed=self.settings.seed, threads=threads)
        trials = [Trial(policy, goal.scenario, options, _FINAL_EFFORT) for goal in self.goals]
        standings = [goal.assess(trial) for goal, trial in zip(self.goals, trials, strict=True)]
        verdicts = (Scorecard.of(trial.scenario).score_of(trial).verdict for trial in trials)
        return self.result(policy, standings, *verdicts)

    def _stamped(self, policy: Policy) -> Policy:
        """The policy with its origin. One that grew from a hand-written start is not learned."""
        if not (is_protocol(policy) or is_lstm(policy)):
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
        """Replace the folder's files all at once. `add` writes those of the job itself. Logs must
        be closed before a run is `finished`."""
        if self.folder is None:
            return
        place = "" if finished else self._place
        moves_logs = place != self._place

        def of_the_earlier_result(name: str) -> bool:
            return not name.startswith(place)

        logs = [] if moves_logs else self._logs
        with self._held.replacing(of_the_earlier_result, logs) as aside:
            target = aside / place
            if is_protocol(result.policy):
                save_protocol(result.policy, target / PROTOCOL)
            elif is_lstm(result.policy):
                save_lstm(result.policy, target / NETWORK)
            add(target)
            for log in self._logs if moves_logs else ():
                content = (self.folder / log).read_bytes()
                write_bytes(target / log.removeprefix(self._place), content)
            outcome = {"finished": finished, **progress, "result": result.to_dict()}
            record = header("run", run_folder.VERSION) | self._origin() | outcome
            write_json(target / RECORD, record)

    def _set_goals(self) -> None:
        self.goals = self.goals or [Goal(one, self.settings.limits(one)) for one in self.scenarios]

    def _origin(self) -> dict[str, Any]:
        first, *others = (
            {"scenario": goal.scenario.record(self.folder), "limits": dict(goal.limits)}
            | ({"custom_code": code} if (code := _custom_code(goal.scenario)) else {})
            for goal in self.goals
        )
        given = [{"scenario": one.record(self.folder)} for one in self.given]
        return {
            "job": self.settings.job,
            "command": shareable(self.command),
            **first,
            **({"others": others} if others else {}),
            **({"given": given} if self.given != self.scenarios else {}),
            "settings": self.settings.model_dump(),
            "versions": versions(*self.settings.packages),
            "warm_start": shareable(self.warm_start),
            **({"teacher": shareable(self.teacher)} if self.teacher else {}),
        }


def _wherever_it_lies(record: dict[str, Any], digests: bool) -> dict[str, Any]:
    """A scenario's record without the places of its files, which are known by their digests.
    Before version 3, a record had no `digests` of its groups' files, and only their names count."""
    fields = dict(record)
    if isinstance(occupancy := fields.get("occupancy"), dict):
        fields["occupancy"] = {key: occupancy[key] for key in occupancy if key != "trace"}
    fields["groups"] = [
        {
            "policy": (digests and group.get("digest"))
            or PureWindowsPath(str(group["policy"])).name,
            "users": group["users"],
        }
        for group in fields.get("groups", ())
    ]
    return fields


def _custom_code(scenario: Scenario) -> str | None:
    return fingerprint(scenario.functions()) if scenario.functions() else None
