"""Network files: safetensors, read without pickle or torch."""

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
from macmem_env.policies.lstm.model import LSTMPolicy, is_lstm
from macmem_env.policies.lstm.reading import InputEncoding
from macmem_env.symbols import Array

VERSION = 3  # 2 adds hops, and 3 the digest of the tensors
_KEY = "macmem"  # of the metadata. It has one, since their order in a file is left to chance
_LENGTH_BYTES = 8


class _Details(FrozenModel):
    name: Annotated[str, Field(max_length=200)] = ""
    reading: InputEncoding = Field(default_factory=InputEncoding)
    rounding: Number = 0.0
    provenance: dict[str, Any] = {}


def is_lstm_file(path: Path) -> bool:
    return path.suffix.lower() == ".safetensors" and not path.is_dir()


def load_lstm(path: PathLike) -> LSTMPolicy:
    """Read and validate a network file. Reading it runs no code."""
    with prefix_errors(path):
        tensors, metadata = _unpacked(read_bytes(Path(path)))
        if _KEY not in metadata:
            raise MacMemError(f"it is no macmem network: its metadata has no {_KEY!r}")
        document = parse(metadata[_KEY].encode(errors="replace"), ".json")
        fields = without_header(document, "network", VERSION)
        if fields.pop("digest", None) not in (None, _digest(tensors)):
            raise MacMemError("it is damaged: its tensors do not match their digest")
        details = _Details(**fields)
        named = details.replace(name=details.name or Path(path).stem[:200])
        return LSTMPolicy(tensors, **dict(named))


def save_lstm(network: LSTMPolicy, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a network file atomically."""
    require_unused(path, overwrite, "overwrite=True")
    write_bytes(path, as_bytes(network))


def as_bytes(network: LSTMPolicy) -> bytes:
    """The contents of its file."""
    if not is_lstm(network):
        raise MacMemError(f"{network.name} does more than its weights say, so no file can hold it")
    details = {name: getattr(network, name) for name in _Details.model_fields}
    document = header("network", VERSION) | _Details(**details).model_dump()
    document["digest"] = _digest(network.tensors)
    content = safetensors.numpy.save(network.tensors, {_KEY: strict_json(document)})
    if len(content) > MAX_FILE_BYTES:
        raise MacMemError(f"{network.name}: its file would be over {MAX_FILE_BYTES // 2**20} MiB")
    return content


def _digest(tensors: Mapping[str, Array]) -> str:
    numbers = b"".join(tensors[name].astype("<f4").tobytes() for name in sorted(tensors))
    return hashlib.sha256(numbers).hexdigest()


def _unpacked(content: bytes) -> tuple[dict[str, Any], dict[str, str]]:
    length = int.from_bytes(content[:_LENGTH_BYTES], "little")
    if content.startswith(b"version https://git-lfs"):
        raise MacMemError("it is only a pointer of Git LFS; run git lfs pull")
    if not 0 < length <= len(content) - _LENGTH_BYTES:
        raise MacMemError("it is damaged, or no safetensors file: its header's length is wrong")
    try:
        stored = safetensors.deserialize(content)
        metadata = json.loads(content[_LENGTH_BYTES:][:length]).get("__metadata__") or {}
        for name, tensor in stored:
            if tensor["dtype"] != "F32":
                raise MacMemError(f"tensor {name!r:.60}: expected F32, got {tensor['dtype']}")
        tensors = {n: np.frombuffer(one["data"], "<f4").reshape(one["shape"]) for n, one in stored}
    except MacMemError:
        raise
    except (safetensors.SafetensorError, ValueError, RecursionError) as error:
        raise MacMemError(f"it is damaged: {str(error).splitlines()[0]:.120}") from None
    return tensors, metadata
