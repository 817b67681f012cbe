"""A Sphinx extension that puts the help of every subcommand in place of `<!-- commands -->`."""

import re
from typing import Any

import typer

from macmem_bench.cli import app


def reference() -> str:
    root: Any = typer.main.get_command(app)
    commands = {"macmem": root} | {f"macmem {name}": each for name, each in root.commands.items()}
    return "\n".join(_section(name, each) for name, each in commands.items() if not each.hidden)


def _section(name: str, command: Any) -> str:
    context = typer.Context(command)
    parameters = sorted(command.params, key=lambda each: each.param_type_name != "argument")
    records = filter(None, (parameter.get_help_record(context) for parameter in parameters))
    entries = [f"`{usage}`\n: {_as_markdown(meaning)}\n" for usage, meaning in records]
    return "\n".join([f"### {name}\n", f"{_as_markdown(command.help)}\n", *entries])


def _as_markdown(text: str) -> str:
    """Escape all punctuation. Flags become code, or their two hyphens would be set as a dash."""
    parts = re.split(r"(--\w[\w-]*)", " ".join(text.split()))
    return "".join(
        f"`{part}`" if part.startswith("--") else re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", part)
        for part in parts
    )


def setup(sphinx: Any) -> None:
    def fill_in(_sphinx: Any, page: str, content: list[str]) -> None:
        if page == "command":
            content[0] = content[0].replace("<!-- commands -->", reference())

    sphinx.connect("source-read", fill_in)
