"""The `macmem` command."""

import io
import os
import sys
from typing import Annotated, NoReturn

import typer

from macmem_bench.commands import learn, look, measure, study
from macmem_bench.commands.options import remark, with_groups

app = typer.Typer(
    help="Train, evaluate and compare protocols for a shared slotted channel.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    *(measure.bench, measure.evaluate, measure.design),
    *(learn.learn, learn.train, learn.synthesize, learn.distil),
    *(study.suite, study.sweep, study.reproduce, look.watch, look.show, look.export),
):
    app.command()(with_groups(command))
app.command("distill", hidden=True)(with_groups(learn.distil))
app.command("list")(look.list_names)

_INTERRUPTED = 130


@app.callback(invoke_without_command=True)
def _options(
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    if version:
        from importlib import metadata

        print(f"macmem {metadata.version('macmem')}")
        raise typer.Exit


def main() -> None:
    """Run the command. Bad input ends in one line on standard error, not in a traceback."""
    sys.path.append(os.getcwd())  # for module:object; last, so that it hides no installed package
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # spell out what the console cannot encode
            stream.reconfigure(errors="backslashreplace")
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], prog_name="macmem", standalone_mode=False))
    except (KeyboardInterrupt, typer.Abort):
        _fail("interrupted", _INTERRUPTED)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except Exception as error:
        if hasattr(error, "format_message"):  # a mistake in the flags
            _fail(error.format_message(), 2)
        from macmem_env.errors import MacMemError

        if isinstance(error, MacMemError):
            _fail(str(error))
        raise


def _fail(message: str, status: int = 1) -> NoReturn:
    remark(f"macmem: {' '.join(message.split())}")
    sys.exit(status)
