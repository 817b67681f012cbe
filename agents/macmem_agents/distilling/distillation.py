"""`distil`: its settings, its result and its folder."""

from dataclasses import dataclass, field, fields
from typing import Any

from threadpoolctl import threadpool_limits

from macmem_agents.distilling.teacher import Teacher
from macmem_agents.distilling.search import Rung, Search
from macmem_agents.distilling.acceptance import Standard
from macmem_agents.limits import Limits
from macmem_agents.run_folder import SIZES
from macmem_agents.runs import Result, Run
from macmem_agents.settings import RunSettings, Scenarios, listed, require_alike
from macmem_env.errors import MacMemError
from macmem_env.files.reading import PathLike
from macmem_env.files.validation import Count
from macmem_env.files.writing import write_csv
from macmem_env.policies.automata.outline import Outline
from macmem_env.policies.base import Policy, require_feedback
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.recorded import recorded_scenarios
from macmem_env.policies.resolve import load_policy
from macmem_env.runtime.jit import CORES
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.runtime.progress import progress_task
from macmem_env.scenarios.loading import load_scenario
from macmem_env.scenarios.model import Scenario


class DistillationSettings(RunSettings):
    job = "distil"

    states: Count | None = None

    def scenarios(self, source: Scenarios) -> list[Scenario]:
        scenarios = list(map(load_scenario, listed(source)))
        require_alike(scenarios, ("alphabet", "priorities", "n_channels"))
        return scenarios

    def limits(self, scenario: Scenario) -> Limits:
        try:
            return super().limits(scenario)
        except MacMemError as error:
            raise MacMemError(f"there is no verdict to keep: {str(error).split(';')[0]}") from None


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
        assert isinstance(self.policy, Protocol)
        return len(self.policy.states)

    def to_dict(self) -> dict[str, Any]:
        outcome = {"keeps_verdict": not self.shortfalls, "shortfalls": self.shortfalls}
        return super().to_dict() | {"states": self.states, "teacher": self.teacher} | outcome


@ignoring_underflow
def distil(
    policy: Any,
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
    """Find the smallest protocol that keeps a policy's verdict, and its `c_norm` within 0.01 in the
    quiet and 0.02 live. If none does, the result has the best one, and names its `shortfalls`.

    Args:
        policy: The teacher: anything that `load_policy` takes, for the first scenario.
        scenario: Anything that `load_scenario` takes, or a list of those to find one protocol for.
            By default, those that a saved teacher records.
        out: The folder for the result.
        states: The most states that the protocol may have.
        seed: Of all random numbers.
        overwrite: Whether to replace a result in `out`, once the new one is finished.
        trust: Whether a saved SB3 model may bring classes of its own, which runs its code.
        progress: Whether to show progress in a terminal.
        command: What to record as the command.
    """
    settings = {"states": states, "seed": seed}
    if scenario is None:
        scenario = next(recorded_scenarios(policy), None)
    run = Run.of(DistillationSettings, scenario, out, False, command, settings)
    teacher = _teacher_for(policy, run.scenarios[0], trust)
    seed = run.settings.seed
    provenance = getattr(teacher, "provenance", {}) | {"learned": bool(teacher.learned)}
    run.teacher = {"name": teacher.name, "provenance": provenance}
    with (
        threadpool_limits(1),
        progress_task("distilling", progress),
        run.claimed(overwrite, policy),
    ):
        standard = Standard(teacher, run.scenarios, (seed + 1) % 2**32)
        search = Search(
            Teacher(teacher, run.scenarios, seed), run.goals, standard, run.settings.states
        )
        best = search.best()
        shortfalls = [] if best.is_teacher else standard.shortfalls(best.protocol, seed)
        if shortfalls and (itself := search.itself()):
            best = itself
            shortfalls = []
        run.teacher |= {"student": {"start": best.start, "tuned": best.tuned}}
        found = run.final_result(_named(best.protocol), CORES)
        result = Distillation(
            **{one.name: getattr(found, one.name) for one in fields(found)},
            shortfalls=tuple(shortfalls),
            teacher={"name": teacher.name, "scenarios": standard.figures()},
            sizes=tuple(row for rung in search.rungs for row in _rows(rung, rung is best)),
        )
        run.save(result, True, lambda folder: write_csv(folder / SIZES, result.sizes))
    return result


def _teacher_for(source: Any, scenario: Scenario, trust: bool) -> Policy:
    policy = load_policy(source, scenario, trust=trust)
    if policy.centralised or policy.uses_identities:
        needs = "more than a user's own observations" if policy.centralised else "users who differ"
        raise MacMemError(f"{policy.name} needs {needs}, so no protocol can stand in for it")
    require_feedback(policy, scenario)
    return policy


def _named(protocol: Protocol) -> Protocol:
    """With the names that `show` gives its states."""
    outline = Outline(protocol, may_rest=True)
    names = (outline.names.get(state, "unused") for state in range(len(outline.protocol.states)))
    return outline.protocol.replace(states=list(names), provenance={})


def _rows(rung: Rung, chosen: bool) -> list[dict[str, Any]]:
    own = {"states": rung.size, "tuned": rung.tuned, "chosen": chosen}
    return [
        {"scenario": place, **own, "c_norm": quiet, "live_c_norm": live}
        for place, (quiet, live) in enumerate(rung.c_norms.tolist(), 1)
    ]
