"""For files and folders of results: versioned, written whole or not at all, and named by
content."""

from macmem_env.files.fingerprint import fingerprint
from macmem_env.files.folders import ResultFolder, contents, current, result_folder
from macmem_env.files.ownership import ResultKind, has_column, matching, peek, require_replaceable
from macmem_env.files.paths import shareable
from macmem_env.files.reading import PathLike, header, normalise_keys, read_document
from macmem_env.files.writing import printable, strict_json, write_bytes, write_csv, write_json
from macmem_env.policies.protocol_file import as_document

__all__ = [
    "PathLike", "ResultFolder", "ResultKind", "as_document", "contents", "current", "fingerprint",
    "has_column", "header", "matching", "normalise_keys", "peek", "printable", "read_document",
    "require_replaceable", "result_folder", "shareable", "strict_json", "write_bytes", "write_csv",
    "write_json",
]  # fmt: skip
