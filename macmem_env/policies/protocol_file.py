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
from macmem_env.symbols import COLLISION

# A protocol is written under the lowest version of the format that can hold it.
_FIRST_VERSION = 1
_VERSION_WITH_LEVELS = 2
_VERSION_WITH_CHANNELS = 3
VERSION = _VERSION_WITH_CHANNELS

# These limits only stop a huge file early. `Protocol` checks that the lengths are right.
_PER_STATE = Field(max_length=MAX_STATES, fail_fast=True)
_SHORT = Field(max_length=1000, fail_fast=True)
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

    Returns:
        The protocol. If the file gives no name, it is named after the file.

    Example:
        >>> import macmem
        >>> macmem.save_protocol(macmem.load_policy("csma:p=0.2"), "csma.json")
        >>> protocol = macmem.load_protocol("csma.json")
        >>> protocol.states, protocol.transmit.tolist()
        (('idle', 'busy'), [[0.2, 0.2], [0.0, 0.0]])
    """
    document = read_document(path, "protocol", VERSION)
    with prefix_errors(path):
        file = _ProtocolFile(**document)
        protocol = Protocol(
            file.transmit,
            file.next,
            start=file.start,
            states=file.states or None,
            name=file.name or Path(path).stem,
            provenance=normalise_keys(file.provenance),
            hops=file.hops,
            by_tuning=file.by_tuning,
            planned=file.planned,
        )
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

    Example:
        >>> import json
        >>> from pathlib import Path
        >>> import macmem
        >>> macmem.save_protocol(macmem.load_policy("priority-aloha"), "mine.json")
        >>> json.loads(Path("mine.json").read_text())["transmit"]
        [[0.1, 1.0]]
    """
    require_unused(path, overwrite=overwrite, remedy="overwrite=True")
    document = as_document(protocol)
    lines = ",\n".join(f'  "{key}": {strict_json(value)}' for key, value in document.items())
    write_text(path, f"{{\n{lines}\n}}\n")


def as_document(protocol: Protocol) -> dict[str, Any]:
    """The contents of a protocol's file, in their order. Keys at their default are left out."""
    if not is_protocol(protocol):
        raise MacMemError(f"{protocol.name} does more than its tables say, so no file can hold it")

    document: dict[str, Any] = {**header("protocol", _version_for(protocol)), "name": protocol.name}
    if protocol.provenance:
        document["provenance"] = protocol.provenance
    if _alphabet(protocol) == "full":
        document["feedback"] = "full"

    document["states"] = protocol.states
    document["start"] = protocol.start
    document["transmit"] = protocol.transmit
    document["next"] = protocol.next

    if protocol.hops is not None:
        document["hops"] = protocol.hops
    if protocol.by_tuning is not None:
        document["by_tuning"] = protocol.by_tuning
    if protocol.planned:
        document["planned"] = True
    return document


def _version_for(protocol: Protocol) -> int:
    if protocol.picks_channels:
        return _VERSION_WITH_CHANNELS
    n_levels = protocol.transmit.shape[1] - 1
    return _VERSION_WITH_LEVELS if n_levels > 1 else _FIRST_VERSION


def _alphabet(protocol: Protocol) -> str:
    """The feedback for which `next` has columns."""
    return "full" if protocol.next.shape[2] > COLLISION else "paper"
