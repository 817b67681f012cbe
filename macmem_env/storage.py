"""For files and folders of results: versioned, written whole or not at all, and named by
content."""

from macmem_env.files.fingerprint import fingerprint
from macmem_env.files.folders import ResultFolder, current, result_folder
from macmem_env.files.reading import PathLike, normalise_keys, read_document
from macmem_env.files.writing import (
    atomic_path,
    header,
    printable,
    require_unused,
    strict_json,
    write_bytes,
    write_csv,
    write_json,
    write_text,
)
from macmem_env.policies.protocol_file import as_document

__all__ = [
    "PathLike", "ResultFolder", "as_document", "atomic_path", "current", "fingerprint", "header",
    "normalise_keys", "printable", "read_document", "require_unused", "result_folder",
    "strict_json", "write_bytes", "write_csv", "write_json", "write_text",
]  # fmt: skip
