"""learn, train, synthesize and distil."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from macmem_bench.commands import options as o

if TYPE_CHECKING:
    from macmem_agents.runs import Result
    from macmem_env.scenarios.model import Scenario

_SOURCES = "A file or [module:]Variant-v0. Repeat it to learn one policy for several."
_TAUGHT = "A file or [module:]Variant-v0; repeat it for several.  [default: the policy's own]"
_FEATURES = (
    "Observe the streak and the counters, so that turns can be learned. The default of train."
)
_MIN_C_NORM = "Minimise d_crit, with c_norm at least this."
_SEARCH = "gradient, evolution, or auto (default): gradient if it can."
_USERS = "Number of users, or a range such as 3-50.  [default: 10]"
_WHAT_WINS = "To beat the paper, run macmem learn: it wins on the plain channel with no other flag."

_Steps = Annotated[int | None, Option(help="User-steps.  [default: by the method]")]
_Board = Annotated[bool, Option("--tensorboard", help="Log to DIR/tensorboard.")]


@dataclass(frozen=True)
class Flags:
    """Those of every command that learns."""

    out: o.Folder
    theta: o.Theta = None
    sources: Annotated[list[str] | None, Option("--scenario", metavar="FILE", help=_SOURCES)] = None
    eta: o.Eta = None
    max_access_delay: Annotated[float | None, o.number("Limit on access_delay.")] = None
    min_c_norm: Annotated[float | None, o.number(_MIN_C_NORM)] = None
    resume: Annotated[bool, Option("--resume", help="Go on with any run in DIR.")] = False
    overwrite: o.Overwrite = False
    seed: Annotated[int | None, Option(help="Seed of all random numbers.  [default: 0]")] = None
    as_json: o.Json = False

    def keywords(self, **own: Any) -> dict[str, Any]:
        """What a command passes on: the flags that were given."""
        names = ("out", "resume", "overwrite", "seed", "eta", "max_access_delay", "min_c_norm")
        return o.given(command=o.command_line(), **own, **{n: getattr(self, n) for n in names})

    def scenarios(
        self, users: int | None, start: str | None = None, **fields: Any
    ) -> list["Scenario"]:
        """Those that were named, or else those of the resumed run or of the `start` policy."""
        from macmem_agents.run_folder import given_scenarios, last_record

        bases: Any = self.sources or [None]
        if self.resume and not self.sources and last_record(self.out).is_file():
            bases = given_scenarios(self.out)
        return [o.Where(users, self.theta, one).scenario(start, **fields) for one in bases]


@dataclass(frozen=True)
class TableFlags(Flags):
    """Those of the commands that fill in a table."""

    users: o.Users = None
    features: Annotated[bool | None, Option("--features/--no-features", help=_FEATURES)] = None
    max_delay: Annotated[int | None, Option(metavar="B", help="Limit on d_max.")] = None
    memory: Annotated[int | None, Option(help="Slots that a user remembers.  [default: 2]")] = None
    counters: Annotated[bool, Option("--counters", help="Count since the last success.")] = False

    def keywords(self, **own: Any) -> dict[str, Any]:
        return super().keywords(**own, features=self.features, max_delay=self.max_delay)

    def with_rows(self, start: str | None = None) -> list["Scenario"]:
        return self.scenarios(self.users, start, memory=self.memory, counters=self.counters or None)


def learn(
    flags: Flags,
    users: Annotated[str | None, Option(metavar="N", help=_USERS)] = None,
    suite: Annotated[bool, Option("--suite", help="Learn the tasks of the suite too.")] = False,
    steps: _Steps = None,
    minutes: Annotated[float | None, o.number("A budget of time, instead of steps.")] = None,
    units: Annotated[int | None, Option(help="Of the LSTM: 32 (default), 64, and so on.")] = None,
    tensorboard: _Board = False,
) -> None:
    """Let a recurrent network invent a protocol, inside the limits of the verdict."""
    import macmem_agents
    from macmem_agents.learner.settings import LearningSettings

    own = o.given(users=users, suite=suite or None, steps=steps, minutes=minutes, units=units)
    with _resumable("learn", flags), o.working("learn"):
        fewest = (LearningSettings(**own).users or [None])[0]
        scenarios = flags.scenarios(fewest)
        result = macmem_agents.learn(scenarios, tensorboard=tensorboard, **flags.keywords(**own))
    _report(result, flags.out, flags.as_json, "checkpoint")


def train(
    flags: TableFlags,
    algorithm: Annotated[str | None, Option(help="ppo (default), a2c or recurrent.")] = None,
    steps: _Steps = None,
    critic: Annotated[bool, Option("--central-critic", help="The critic sees all users.")] = False,
    tensorboard: _Board = False,
) -> None:
    """Learn a policy with SB3, inside limits (by default those of the verdict)."""
    import macmem_agents

    keywords = flags.keywords(algorithm=algorithm, steps=steps, central_critic=critic or None)
    with _resumable("train", flags), o.working("train"):
        result = macmem_agents.train(flags.with_rows(), tensorboard=tensorboard, **keywords)
    _report(result, flags.out, flags.as_json, "checkpoint")
    lost = (one.verdict for one in (result, *result.others) if one.verdict)
    if any(verdict.checks and not verdict.beats_paper for verdict in lost):
        (o.remark if flags.as_json else print)(_WHAT_WINS)


def synthesize(
    flags: TableFlags,
    search: Annotated[str | None, Option(help=_SEARCH)] = None,
    starts: Annotated[int | None, Option(help="Starts.  [default: 20; evolution 8]")] = None,
    generations: Annotated[int | None, Option(help="At each size.  [default: 400]")] = None,
    curriculum: Annotated[bool | None, Option(help="Evolve in growing networks (default).")] = None,
    polish: Annotated[str | None, Option(metavar="POLICY", help="A protocol to improve.")] = None,
    frontier: Annotated[bool, Option("--frontier", help="Trace c_norm against d_crit.")] = False,
    trust: o.Trust = False,
) -> None:
    """Optimise a protocol directly, without torch."""
    import macmem_agents
    from macmem_agents.search.frontier import model_for

    own = o.given(search=search, starts=starts, generations=generations, curriculum=curriculum)
    with _resumable("synthesize", flags), o.working("synthesize"):
        scenarios = flags.with_rows(polish)
        model = model_for(scenarios[0], flags.max_delay) if frontier else None
        result = macmem_agents.synthesize(
            scenarios, start=polish, trust=trust, **flags.keywords(**own)
        )
        if model:
            from macmem_bench.report.frontier import write_frontier

            table = write_frontier(model, result, flags.out, starts, flags.seed or 0)
    if model:
        o.remark(f"Frontier: {table}")
    _report(result, flags.out, flags.as_json, "protocol found")


def distil(
    policy: o.Policy,
    out: o.Folder,
    states: Annotated[int | None, Option(metavar="K", help="The most states.")] = None,
    users: o.Users = None,
    theta: o.Theta = None,
    sources: Annotated[list[str] | None, Option("--scenario", metavar="FILE", help=_TAUGHT)] = None,
    overwrite: o.Overwrite = False,
    trust: o.Trust = False,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Shrink any policy to the smallest protocol that keeps its verdict."""
    import macmem_agents
    from macmem_bench.report.sizes import draw_sizes
    from macmem_env.policies.recorded import recorded_scenarios

    with o.working("distil"):
        bases: Any = sources or next(recorded_scenarios(policy), [None])
        changed = (o.Where(users, theta, one).scenario() for one in bases)
        scenarios = [one for one, _ in groupby(changed)]  # --users makes a range of sizes equal
        own: Any = {"states": states, "seed": seed, "overwrite": overwrite, "trust": trust}
        result = macmem_agents.distil(policy, scenarios, out, command=o.command_line(), **own)
        draw_sizes(result, out)
    size = f"{result.states:,} state{'s' * (result.states > 1)}"
    teacher = result.teacher["name"]
    outcome = f"With {size}, it keeps the verdict of {teacher}. macmem show prints its rules."
    if result.shortfalls:
        outcome = f"No protocol was found that keeps the verdict of {teacher}. The best one has "
        outcome += f"{size}, and falls short in {', '.join(result.shortfalls)}."
    _report(result, out, as_json, None, outcome)
    if result.shortfalls and as_json:
        o.remark(outcome)


@contextmanager
def _resumable(job: str, flags: Flags) -> Iterator[None]:
    """After Ctrl-C, say how to go on, if this run has stored anything to go on from."""
    from macmem_agents.run_folder import last_record

    def stamp() -> int | None:
        record = last_record(flags.out)
        return record.stat().st_mtime_ns if record.is_file() else None

    before = stamp()
    try:
        yield
    except KeyboardInterrupt:
        if stamp() and (flags.resume or stamp() != before):
            again = shlex.join(["macmem", job, "--out", str(flags.out), "--resume"])
            o.remark(f"Stopped. Go on with: {again}")
        else:
            o.remark("Stopped before anything was stored.")
        raise


def _report(result: "Result", out: Path, as_json: bool, kind: str | None, *notes: str) -> None:
    """`kind` is what the run chose among, if it strove for the limits."""
    from macmem_bench.display.terminal import describe, metrics_text, paragraph
    from macmem_bench.ranking import workings

    results = (result, *result.others)
    parts = []
    outcomes = []
    data = result.to_dict()
    entries = (data, *data.get("others", ()))
    for one, entry in zip(results, entries, strict=True):
        assert one.verdict is not None and one.scenario is not None
        entry |= {"beats_paper": one.verdict.beats_paper, "verdict": one.verdict.text}
        entry |= {"answers": one.verdict.answers, "reason": one.verdict.reason}
        outcome = _standing(one, kind, alone=not result.others) if kind else ""
        if outcome and one.missed:
            outcomes.append(outcome)
        parts.append(metrics_text(describe(one.scenario), one.metrics))
        parts.append(paragraph(f"{outcome} Verdict: {workings.outcome(one.verdict)}".lstrip()))
    parts += [*map(paragraph, notes), f"Saved to {out}."]
    o.answer(as_json, data | {"out": str(out)}, "\n\n".join(parts))
    for outcome in outcomes if as_json else ():
        o.remark(outcome)


def _standing(result: "Result", kind: str, alone: bool) -> str:
    """Where the scenario is not `alone`, another of the `kind` may have met its limits."""
    from macmem_env.metrics.definitions import sign_of

    limits = ", ".join(
        f"{key} {'>=' if sign_of(key) > 0 else '<='} {value:.4g}" for key, value in result.limits
    )
    if not result.missed:
        return f"Inside the limits ({limits})."
    if result.metrics.unsettled:
        return f"It is not known to be inside the limits ({limits})."
    lead = f"No {kind} is inside" if alone else "Outside"
    return f"{lead} the limits ({limits}). The one saved misses {', '.join(result.missed)}."
