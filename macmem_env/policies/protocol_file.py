"""Protocol files: plain JSON, read without pickle."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from macmem_env.errors import MacMemError
from macmem_env.files import (
    PathLike,
    header,
    naming,
    normalise_keys,
    read_document,
    require_unused,
    strict_json,
    write_text,
)
from macmem_env.policies.protocol import MAX_STATES, Protocol
from macmem_env.validation import AnyCase, Model, Number, Whole

VERSION = 1
_PER_STATE = Field(max_length=MAX_STATES, fail_fast=True)


class _ProtocolFile(Model):
    name: Annotated[str, Field(max_length=200, coerce_numbers_to_str=True)] = ""
    description: str = ""
    states: Annotated[list[Annotated[str, Field(coerce_numbers_to_str=True)]], _PER_STATE] = []
    start: Whole = 0
    transmit: Annotated[list[tuple[Number, Number]], _PER_STATE]
    next: Annotated[list[tuple[list[Whole], list[Whole]]], _PER_STATE]
    feedback: Annotated[Literal["paper", "full"], AnyCase] = "paper"
    provenance: dict[str, Any] = {}


def load_protocol(path: PathLike) -> Protocol:
    """Read and validate a protocol file."""
    document = read_document(path, "protocol", VERSION)
    with naming(path):
        file = _ProtocolFile(**document)
        protocol = Protocol(
            file.transmit,
            file.next,
            start=file.start,
            states=file.states or None,
            name=file.name or Path(path).stem,
            provenance=normalise_keys(file.provenance),
        )
        if file.feedback != _alphabet(protocol):
            raise MacMemError(
                f"next: {protocol.next.shape[2]} observations do not fit {file.feedback!r} feedback"
            )
        return protocol


def save_protocol(protocol: Protocol, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a protocol file atomically, one key to a line."""
    require_unused(path, overwrite, "overwrite=True")
    items = as_document(protocol).items()
    lines = ",\n".join(f'  "{key}": {strict_json(value)}' for key, value in items)
    write_text(path, f"{{\n{lines}\n}}\n")


def as_document(protocol: Protocol) -> dict[str, Any]:
    return {
        **header("protocol", VERSION),
        "name": protocol.name,
        **({"provenance": protocol.provenance} if protocol.provenance else {}),
        **({"feedback": "full"} if _alphabet(protocol) == "full" else {}),
        "states": protocol.states,
        "start": protocol.start,
        "transmit": protocol.transmit,
        "next": protocol.next,
    }


def _alphabet(protocol: Protocol) -> str:
    return "full" if protocol.next.shape[2] == 5 else "paper"
