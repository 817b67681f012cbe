"""An LSTM's file, in the safetensors format. It is read without pickle or torch."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import safetensors.numpy
from pydantic import Field

from macmem_env.errors import MacMemError, prefix_errors
from macmem_env.files.limits import MAX_FILE_BYTES
from macmem_env.files.ownership import require_unused
from macmem_env.files.reading import PathLike, header, read_bytes, without_header
from macmem_env.files.syntax import parse
from macmem_env.files.validation import FrozenModel, Number
from macmem_env.files.writing import strict_json, write_bytes
from macmem_env.policies.lstm.encoding import InputEncoding
from macmem_env.policies.lstm.model import LSTMPolicy, is_lstm
from macmem_env.symbols import Array

VERSION = 3  # 2 adds hops, and 3 the digest of the tensors

# All metadata stands under one key, since safetensors writes several keys in a random order.
_METADATA_KEY = "macmem"
_LENGTH_BYTES = 8  # a file begins with the length of its JSON header
_MAX_NAME_LENGTH = 200


class _LSTMMetadata(FrozenModel):
    """What a file holds beside its tensors, under the keys of the file."""

    name: Annotated[str, Field(max_length=_MAX_NAME_LENGTH)] = ""
    reading: InputEncoding = Field(default_factory=InputEncoding)
    rounding: Number = 0.0
    provenance: dict[str, Any] = {}


def is_lstm_file(path: Path) -> bool:
    return path.suffix.lower() == ".safetensors" and not path.is_dir()


def load_lstm(path: PathLike) -> LSTMPolicy:
    """Read and validate an LSTM's file. Reading it runs no code."""
    with prefix_errors(path):
        tensors, texts = _read_safetensors(read_bytes(Path(path)))
        if _METADATA_KEY not in texts:
            raise MacMemError(f"it is no macmem network: its metadata has no {_METADATA_KEY!r}")

        document = parse(texts[_METADATA_KEY].encode(errors="replace"), ".json")
        fields = without_header(document, "network", VERSION)
        digest = fields.pop("digest", None)
        if digest is not None and digest != _digest_of(tensors):
            raise MacMemError("it is damaged: its tensors do not match their digest")

        metadata = _LSTMMetadata(**fields)
        if not metadata.name:
            metadata = metadata.replace(name=Path(path).stem[:_MAX_NAME_LENGTH])
        return LSTMPolicy(
            tensors,
            metadata.reading,
            rounding=metadata.rounding,
            name=metadata.name,
            provenance=metadata.provenance,
        )


def save_lstm(lstm: LSTMPolicy, path: PathLike, *, overwrite: bool = False) -> None:
    """Write an LSTM's file atomically."""
    require_unused(path, overwrite, "overwrite=True")
    write_bytes(path, lstm_to_bytes(lstm))


def lstm_to_bytes(lstm: LSTMPolicy) -> bytes:
    """The content of an LSTM's file."""
    if not is_lstm(lstm):
        raise MacMemError(f"{lstm.name} does more than its weights say, so no file can hold it")

    metadata = _LSTMMetadata(
        name=lstm.name, reading=lstm.encoding, rounding=lstm.rounding, provenance=lstm.provenance
    )
    document = header("network", VERSION) | metadata.model_dump()
    document["digest"] = _digest_of(lstm.tensors)

    content = safetensors.numpy.save(lstm.tensors, {_METADATA_KEY: strict_json(document)})
    if len(content) > MAX_FILE_BYTES:
        raise MacMemError(f"{lstm.name}: its file would be over {MAX_FILE_BYTES // 2**20} MiB")
    return content


def _digest_of(tensors: Mapping[str, Array]) -> str:
    """The SHA-256 of the tensors' bytes, in the order of their names."""
    content = b"".join(tensors[name].astype("<f4").tobytes() for name in sorted(tensors))
    return hashlib.sha256(content).hexdigest()


def _read_safetensors(content: bytes) -> tuple[dict[str, Array], dict[str, str]]:
    """The float32 tensors of a safetensors file, and the texts in its metadata."""
    if content.startswith(b"version https://git-lfs"):
        raise MacMemError("it is only a pointer of Git LFS; run git lfs pull")
    header_length = int.from_bytes(content[:_LENGTH_BYTES], "little")
    if not 0 < header_length <= len(content) - _LENGTH_BYTES:
        raise MacMemError("it is damaged, or no safetensors file: its header's length is wrong")

    try:
        stored_tensors = safetensors.deserialize(content)
        # The library gives the metadata of a path, but not that of bytes.
        json_header = json.loads(content[_LENGTH_BYTES : _LENGTH_BYTES + header_length])
        tensors = {name: _as_array(name, stored) for name, stored in stored_tensors}
    except MacMemError:
        raise
    except (safetensors.SafetensorError, ValueError, RecursionError) as error:
        raise MacMemError(f"it is damaged: {str(error).splitlines()[0]:.120}") from None
    return tensors, json_header.get("__metadata__") or {}


def _as_array(name: str, stored: Mapping[str, Any]) -> Array:
    if stored["dtype"] != "F32":
        raise MacMemError(f"tensor {name!r:.60}: expected F32, got {stored['dtype']}")
    return np.frombuffer(stored["data"], "<f4").reshape(stored["shape"])
