"""What `learn`, `train` and `synthesize` share: their flags, and the hint after Ctrl-C."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from macmem_bench.commands import flags
from macmem_bench.commands.flags import number_option, without_none
from macmem_bench.commands.output import command_line, print_note

if TYPE_CHECKING:
    from macmem_env.scenarios.model import Scenario

_SCENARIOS_HELP = "A file or [module:]Variant-v0. Repeat it to learn one policy for several."
_COUNTERS_HELP = "Also observe counts since the user's last success."
_MAX_DELAY_HELP = "Guarantee that no critical message loses more than B slots."
_MIN_C_NORM_HELP = "Minimise d_crit, with c_norm at least this."
_FEATURES_HELP = (
    "Observe the streak and the counters, so that turns can be learned. The default of train."
)

_Scenarios = Annotated[list[str] | None, Option("--scenario", metavar="FILE", help=_SCENARIOS_HELP)]
Steps = Annotated[int | None, Option(help="User-steps.  [default: by the method]")]
Tensorboard = Annotated[bool, Option("--tensorboard", help="Log to DIR/tensorboard.")]


@dataclass(frozen=True)
class TrainingFlags(flags.VerdictFlags):
    """The flags of every command that trains a policy."""

    out: flags.Folder
    theta: flags.Theta = None
    sources: _Scenarios = None
    eta: flags.Eta = None
    max_access_delay: Annotated[float | None, number_option("Limit on access_delay.")] = None
    min_c_norm: Annotated[float | None, number_option(_MIN_C_NORM_HELP)] = None
    resume: Annotated[bool, Option("--resume", help="Continue any run in DIR.")] = False
    overwrite: flags.Overwrite = False
    seed: Annotated[int | None, Option(help="Seed of all random numbers.  [default: 0]")] = None
    as_json: flags.Json = False

    def keywords(self, **settings: Any) -> dict[str, Any]:
        """The trainer's keyword arguments: these flags and a command's `settings`, where given."""
        return without_none(
            command=command_line(),
            **settings,
            out=self.out,
            resume=self.resume,
            overwrite=self.overwrite,
            seed=self.seed,
            eta=self.eta,
            max_access_delay=self.max_access_delay,
            min_c_norm=self.min_c_norm,
        )

    def load_scenarios(
        self, users: int | None, start: str | None = None, **fields: Any
    ) -> list["Scenario"]:
        """The named scenarios, or else those of the resumed run or of the `start` policy."""
        from macmem_agents.run_folder import has_run_to_resume
        from macmem_agents.run_record import given_scenarios
        from macmem_env.policies.recorded import scenario_for

        bases: Sequence[str | Scenario | None] = self.sources or [None]
        if self.resume and not self.sources and has_run_to_resume(self.out):
            bases = given_scenarios(self.out)

        policies = [start] if start else []
        changes = without_none(n_users=users, theta=self.theta, **fields, **self.verdict_fields())
        return [scenario_for(policies, base, **changes) for base in bases]


@dataclass(frozen=True)
class TableFlags(TrainingFlags):
    """The flags of `train` and `synthesize`, which fill in a table of transmit probabilities."""

    users: flags.Users = None
    features: Annotated[bool | None, Option("--features/--no-features", help=_FEATURES_HELP)] = None
    max_delay: Annotated[int | None, Option(metavar="B", help=_MAX_DELAY_HELP)] = None
    memory: Annotated[int | None, Option(help="Slots that a user remembers.  [default: 2]")] = None
    counters: Annotated[bool, Option("--counters", help=_COUNTERS_HELP)] = False

    def keywords(self, **settings: Any) -> dict[str, Any]:
        return super().keywords(**settings, features=self.features, max_delay=self.max_delay)

    def load_table_scenarios(self, start: str | None = None) -> list["Scenario"]:
        """The scenarios, with the observation that `--memory` and `--counters` ask for."""
        counters = self.counters or None
        return self.load_scenarios(self.users, start, memory=self.memory, counters=counters)


@contextmanager
def resume_hint(command: str, training: TrainingFlags) -> Iterator[None]:
    """After Ctrl-C, say how to resume, if this run has stored anything to resume from."""
    stored_before = _last_stored(training.out)
    try:
        yield
    except KeyboardInterrupt:
        stored_now = _last_stored(training.out)
        if stored_now and (training.resume or stored_now != stored_before):
            resume = shlex.join(["macmem", command, "--out", str(training.out), "--resume"])
            print_note(f"Stopped. Go on with: {resume}")
        else:
            print_note("Stopped before anything was stored.")
        raise


def _last_stored(folder: Path) -> int | None:
    """When the folder's run last wrote its record, in nanoseconds."""
    from macmem_agents.run_folder import last_record

    record = last_record(folder)
    return record.stat().st_mtime_ns if record.is_file() else None
