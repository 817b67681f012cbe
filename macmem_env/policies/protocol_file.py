"""Protocol files: plain JSON, read without pickle."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from macmem_env.errors import MacMemError, prefix_errors
from macmem_env.files.ownership import require_unused
from macmem_env.files.reading import PathLike, header, normalise_keys, read_document
from macmem_env.files.validation import AnyCase, FrozenModel, Number, Whole
from macmem_env.files.writing import strict_json, write_text
from macmem_env.policies.protocol import Protocol, is_protocol
from macmem_env.policies.tables import MAX_STATES

VERSION = 3  # 2 adds levels of priority, and 3 channels; a protocol gets the lowest that holds it
_FOR_CHANNELS = "hops", "by_tuning", "planned"
_PER_STATE = Field(max_length=MAX_STATES, fail_fast=True)
_SHORT = Field(max_length=1000, fail_fast=True)  # the protocol says which lengths are right
_Numbers = Annotated[list[Number], _SHORT]
_Wholes = Annotated[list[Whole], _SHORT]


class _ProtocolFile(FrozenModel):
    name: Annotated[str, Field(max_length=200, coerce_numbers_to_str=True)] = ""
    description: str = ""
    states: Annotated[list[Annotated[str, Field(coerce_numbers_to_str=True)]], _PER_STATE] = []
    start: Whole = 0
    transmit: Annotated[list[_Numbers], _PER_STATE]
    next: Annotated[list[Annotated[list[_Wholes], _SHORT]], _PER_STATE]
    hops: Annotated[list[Annotated[list[_Numbers], _SHORT]], _PER_STATE] | None = None
    by_tuning: Annotated[list[_Wholes], _PER_STATE] | None = None
    planned: bool = False
    feedback: Annotated[Literal["paper", "full"], AnyCase] = "paper"
    provenance: dict[str, Any] = {}


def load_protocol(path: PathLike) -> Protocol:
    """Read and validate a protocol file.

    Args:
        path: A JSON, TOML or YAML file. Reading it runs no code.
    """
    document = read_document(path, "protocol", VERSION)
    with prefix_errors(path):
        file = _ProtocolFile(**document)
        details: dict[str, Any] = {"name": file.name or Path(path).stem, "start": file.start}
        details |= {"states": file.states or None, "provenance": normalise_keys(file.provenance)}
        details |= {key: getattr(file, key) for key in _FOR_CHANNELS}
        protocol = Protocol(file.transmit, file.next, **details)
        if file.feedback != _alphabet(protocol):
            count = protocol.next.shape[2]
            raise MacMemError(f"next: {count} observations do not fit {file.feedback!r} feedback")
        return protocol


def save_protocol(protocol: Protocol, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a protocol file atomically, one key to a line.

    Args:
        protocol: What to store.
        path: The JSON file.
        overwrite: Whether to replace a file that is there.
    """
    require_unused(path, overwrite, "overwrite=True")
    items = as_document(protocol).items()
    lines = ",\n".join(f'  "{key}": {strict_json(value)}' for key, value in items)
    write_text(path, f"{{\n{lines}\n}}\n")


def as_document(protocol: Protocol) -> dict[str, Any]:
    if not is_protocol(protocol):
        raise MacMemError(f"{protocol.name} does more than its tables say, so no file can hold it")
    radio = {key: getattr(protocol, key) for key in _FOR_CHANNELS}
    radio = {key: value for key, value in radio.items() if value is not None and value is not False}
    return {
        **header("protocol", VERSION if radio else 1 if protocol.transmit.shape[1] == 2 else 2),
        "name": protocol.name,
        **({"provenance": protocol.provenance} if protocol.provenance else {}),
        **({"feedback": "full"} if _alphabet(protocol) == "full" else {}),
        "states": protocol.states,
        "start": protocol.start,
        "transmit": protocol.transmit,
        "next": protocol.next,
        **radio,
    }


def _alphabet(protocol: Protocol) -> str:
    return "full" if protocol.next.shape[2] == 5 else "paper"
