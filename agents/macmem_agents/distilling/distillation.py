"""`distil`: its settings, its result and its folder."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from macmem_agents.distilling.acceptance import AcceptanceCriteria
from macmem_agents.distilling.search import StudentCandidate, StudentSearch
from macmem_agents.distilling.teacher import Teacher
from macmem_agents.limits import Limits
from macmem_agents.result import Result
from macmem_agents.run_folder import SIZES
from macmem_agents.runs import Run
from macmem_agents.settings import RunSettings, Scenarios, require_alike, scenario_sources
from macmem_env.errors import MacMemError
from macmem_env.files.reading import PathLike
from macmem_env.files.validation import Count
from macmem_env.files.writing import write_csv
from macmem_env.policies.automata.outline import Outline
from macmem_env.policies.base import Policy, require_feedback
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.recorded import recorded_scenarios
from macmem_env.policies.resolve import PolicyLike, load_policy
from macmem_env.runtime.jit import CORES
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.runtime.progress import progress_task
from macmem_env.scenarios.loading import load_scenario
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.recorder import PolicyRecorder


class DistillationSettings(RunSettings):
    """The validated settings of `distil`, whose docstring describes them."""

    job = "distil"

    states: Count | None = None

    def scenarios(self, source: Scenarios) -> list[Scenario]:
        scenarios = [load_scenario(entry) for entry in scenario_sources(source)]
        require_alike(scenarios, ("alphabet", "priorities", "n_channels"))
        return scenarios

    def require_reachable(self, scenario: Scenario) -> None:
        """A student only imitates its teacher, so any aim and any limits will do."""

    def limits(self, scenario: Scenario) -> Limits:
        try:
            return super().limits(scenario)
        except MacMemError as error:
            cause, _, _ = str(error).partition(";")  # the advice after it is for other commands
            raise MacMemError(f"there is no verdict to keep: {cause}") from None


@dataclass(frozen=True)
class Distillation(Result):
    """A `Result` whose policy is a student.

    Attributes:
        shortfalls: Where it does not keep its teacher's verdict or `c_norm`, in any scenario.
        teacher: The teacher's name, and its `c_norm`, `live_c_norm` and `verdict` by scenario.
        sizes: A row for each student that was tried, in each scenario.
    """

    shortfalls: tuple[str, ...] = ()
    teacher: dict[str, Any] = field(default_factory=dict)
    sizes: tuple[dict[str, Any], ...] = ()

    @property
    def states(self) -> int:
        """The number of the student's states."""
        assert isinstance(self.policy, Protocol)
        return len(self.policy.states)

    def to_dict(self) -> dict[str, Any]:
        """The object that `macmem distil --json` prints, less the verdict."""
        return super().to_dict() | {
            "states": self.states,
            "teacher": self.teacher,
            "keeps_verdict": not self.shortfalls,
            "shortfalls": self.shortfalls,
        }


@ignoring_underflow
def distil(
    policy: PolicyLike,
    scenario: Scenarios = None,
    out: PathLike | None = None,
    *,
    states: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    trust: bool = False,
    progress: bool = False,
    command: str | None = None,
) -> Distillation:
    """Find the smallest protocol, the student, that keeps the verdict of a policy, the teacher.

    The student's `c_norm` is within 0.01 of the teacher's in the quiet, and within 0.02 live.

    Args:
        policy: The teacher: anything that `load_policy` takes, for the first scenario.
        scenario: Anything that `load_scenario` takes, or a list of those to find one protocol for.
            By default, those that a saved teacher records.
        out: The folder for the result. Without it, nothing is stored.
        states: The most states that the protocol may have.
        seed: The seed of all random numbers.
        overwrite: Whether to replace a result in `out`, once the new one is finished.
        trust: Whether a saved SB3 model may bring classes of its own, which runs its code.
        progress: Whether to show progress in a terminal.
        command: The command line to record with the result.

    Returns:
        The student, with its metrics and its verdict. If no student keeps the teacher's verdict,
        the result has the best one, and names its `shortfalls`.

    Example:
        >>> import macmem
        >>> result = macmem.distil("aloha", {"n_users": 3}, seed=0)
        >>> result.states, result.shortfalls
        (1, ())
    """
    if scenario is None:
        scenario = next(recorded_scenarios(policy), None)
    settings = {"states": states, "seed": seed}
    run = Run.of(
        DistillationSettings, scenario, out, resume=False, command=command, settings=settings
    )

    teacher = _load_teacher(policy, run.scenarios[0], trust=trust)
    provenance = getattr(teacher, "provenance", {}) | {"learned": bool(teacher.learned)}
    run.teacher = {"name": teacher.name, "provenance": provenance}

    with (
        threadpool_limits(1),
        progress_task("distilling", progress),
        run.claimed(overwrite=overwrite, source=policy),
    ):
        result = _find_student(run, teacher)
        run.save(result, finished=True, add=lambda folder: write_csv(folder / SIZES, result.sizes))
    return result


def _load_teacher(source: PolicyLike, scenario: Scenario, *, trust: bool) -> Policy:
    """Load a policy, and refuse it if no protocol could stand in for it."""
    policy = load_policy(source, scenario, trust=trust)
    if policy.centralised or policy.uses_identities:
        needs = "more than a user's own observations" if policy.centralised else "users who differ"
        raise MacMemError(f"{policy.name} needs {needs}, so no protocol can stand in for it")
    require_feedback(policy, scenario)
    if scenario.modes > 1:  # only its answers show whether it chooses among them
        PolicyRecorder(policy, scenario, 1, np.random.default_rng(0)).run(1)
    return policy


def _find_student(run: Run[DistillationSettings], policy: Policy) -> Distillation:
    """Choose a student on one seed, and report it on the run's own."""
    seed = run.settings.seed
    criteria = AcceptanceCriteria(policy, run.scenarios, seed=run.settings.selection_seed)
    teacher = Teacher(policy, run.scenarios, seed)
    search = StudentSearch(teacher, run.goals, criteria, max_states=run.settings.states)
    chosen = search.find_best()

    shortfalls = [] if chosen.is_teacher else criteria.shortfalls(chosen.protocol, seed)
    teacher_itself = search.teacher_candidate()
    if shortfalls and teacher_itself:
        chosen = teacher_itself
        shortfalls = []

    assert run.teacher is not None
    run.teacher["student"] = {"start": chosen.start, "tuned": chosen.tuned}
    result = run.final_result(_with_state_names(chosen.protocol), CORES)
    return Distillation(
        **{attribute.name: getattr(result, attribute.name) for attribute in fields(result)},
        shortfalls=tuple(shortfalls),
        teacher={"name": policy.name, "scenarios": criteria.teacher_summary()},
        sizes=tuple(_size_rows(search.candidates, chosen)),
    )


def _with_state_names(protocol: Protocol) -> Protocol:
    """The protocol in its minimal form, with the names that `macmem show` gives its states."""
    outline = Outline(protocol, may_rest=True)
    names = [outline.names.get(state, "unused") for state in range(len(outline.protocol.states))]
    return outline.protocol.replace(states=names, provenance={})


def _size_rows(
    candidates: list[StudentCandidate], chosen: StudentCandidate
) -> Iterator[dict[str, Any]]:
    """The table of sizes, with a row for each student in each scenario."""
    for candidate in candidates:
        for number, (quiet, live) in enumerate(candidate.throughputs.tolist(), start=1):
            yield {
                "scenario": number,
                "states": candidate.n_states,
                "tuned": candidate.tuned,
                "chosen": candidate is chosen,
                "c_norm": quiet,
                "live_c_norm": live,
            }
