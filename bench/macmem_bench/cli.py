"""The `macmem` command: its list of subcommands, and how errors end it."""

import io
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

from macmem_bench.commands.bench import bench
from macmem_bench.commands.design import design
from macmem_bench.commands.distil import distil
from macmem_bench.commands.evaluate import evaluate
from macmem_bench.commands.export import export
from macmem_bench.commands.flags import expand_flag_groups
from macmem_bench.commands.learn import learn
from macmem_bench.commands.list_names import list_names
from macmem_bench.commands.output import print_note
from macmem_bench.commands.reproduce import reproduce
from macmem_bench.commands.show import show
from macmem_bench.commands.suite import suite
from macmem_bench.commands.sweep import sweep
from macmem_bench.commands.synthesize import synthesize
from macmem_bench.commands.train import train
from macmem_bench.commands.watch import watch

_EXIT_ERROR = 1
_EXIT_BAD_USAGE = 2
_EXIT_INTERRUPTED = 130  # what shells report after Ctrl-C

# As `macmem --help` shows them.
_COMMANDS_BY_USE: dict[str, dict[str, Callable[..., None]]] = {
    "Train an agent": {
        "learn": learn,
        "train": train,
        "synthesize": synthesize,
        "distil": distil,
        "show": show,
        "export": export,
    },
    "Compare with the paper": {
        "bench": bench,
        "evaluate": evaluate,
        "watch": watch,
        "suite": suite,
        "design": design,
        "reproduce": reproduce,
    },
    "Study variants, such as your own": {"list": list_names, "sweep": sweep},
}
_SUMMARY_WIDTH = 66  # characters


class _GroupedByUse(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for use, names in _COMMANDS_BY_USE.items():
            lines = [
                (name.ljust(width), self.commands[name].get_short_help_str(_SUMMARY_WIDTH))
                for name in names
            ]
            with formatter.section(use):
                formatter.write_dl(lines)


app = typer.Typer(
    cls=_GroupedByUse,
    help="Train, evaluate and compare protocols for a shared slotted channel.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for commands in _COMMANDS_BY_USE.values():
    for name, command in commands.items():
        app.command(name)(expand_flag_groups(command))
app.command("distill", hidden=True)(expand_flag_groups(distil))


@app.callback(invoke_without_command=True)
def _global_flags(
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    if version:
        from importlib import metadata

        print(f"macmem {metadata.version('macmem')}")
        raise typer.Exit


def main() -> None:
    """Run the command. Bad input ends in one line on standard error, not in a traceback."""
    # For `module:object`. It comes last, so that it hides no installed package.
    sys.path.append(os.getcwd())

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # for what the console cannot encode

    arguments = sys.argv[1:] or ["--help"]
    try:
        sys.exit(app(arguments, prog_name="macmem", standalone_mode=False))
    except (KeyboardInterrupt, typer.Abort):
        _fail("interrupted", _EXIT_INTERRUPTED)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except Exception as error:
        if hasattr(error, "format_message"):  # Typer's error for a mistake in the flags
            _fail(error.format_message(), _EXIT_BAD_USAGE)

        from macmem_env.errors import MacMemError

        if isinstance(error, MacMemError):
            _fail(str(error))
        raise


def _fail(message: str, status: int = _EXIT_ERROR) -> NoReturn:
    one_line = " ".join(message.split())
    print_note(f"macmem: {one_line}")
    sys.exit(status)
