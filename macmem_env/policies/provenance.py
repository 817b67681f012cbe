"""A policy's provenance: the record of how it was made, which its file keeps."""

import warnings
from collections.abc import Mapping
from typing import Any

from pydantic import TypeAdapter, ValidationError

from macmem_env.files.validation import as_plain
from macmem_env.policies.base import Policy

_YES_OR_NO = TypeAdapter(bool)


class StorablePolicy(Policy):
    """The base of the policies that a file can hold: protocols and LSTMs."""

    def __init__(self, name: str, provenance: Mapping[str, Any] | None) -> None:
        self.name = name
        self.provenance = as_plain(provenance or {})
        if self.provenance.get("learned") is not None:
            self._parse_learned(self.provenance["learned"])

    @property
    def learned(self) -> bool:
        """Whether training made it. This is kept in the provenance, so files and copies have it."""
        return self.provenance.get("learned") is True

    @learned.setter
    def learned(self, learned: bool) -> None:
        self.provenance = self.provenance | {"learned": bool(learned)}

    def _parse_learned(self, value: Any) -> None:
        """Take it as people write it: `yes`, `"true"` or 1. Other words stay, with a warning."""
        stripped = value.strip() if type(value) is str else value
        try:
            self.learned = _YES_OR_NO.validate_python(stripped)
        except ValidationError:
            warnings.warn(
                f"{self.name} counts as not learned, since learned: {value!r:.40} is no yes or no",
                RuntimeWarning,
                stacklevel=1,
            )
