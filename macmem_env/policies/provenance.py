"""What the policies that a file can hold say of how they were made."""

import warnings
from collections.abc import Mapping
from typing import Any

from pydantic import TypeAdapter, ValidationError

from macmem_env.files.validation import as_plain
from macmem_env.policies.base import Policy

_YES_OR_NO = TypeAdapter(bool)


class StorablePolicy(Policy):
    def __init__(self, name: str, provenance: Mapping[str, Any] | None) -> None:
        self.name = name
        self.provenance = as_plain(provenance or {})
        if self.provenance.get("learned") is not None:
            self._read_learned(self.provenance["learned"])

    @property
    def learned(self) -> bool:
        """As its provenance says, so that a file or a copy keeps it."""
        return self.provenance.get("learned") is True

    @learned.setter
    def learned(self, learned: bool) -> None:
        self.provenance = self.provenance | {"learned": bool(learned)}

    def _read_learned(self, given: Any) -> None:
        """As people write it: `yes`, `"true"` or 1. Other words are free-form, and stay."""
        try:
            self.learned = _YES_OR_NO.validate_python(
                given.strip() if type(given) is str else given
            )
        except ValidationError:
            text = (
                f"{self.name} counts as not learned, since learned: {given!r:.40} is no yes or no"
            )
            warnings.warn(text, RuntimeWarning, stacklevel=1)
