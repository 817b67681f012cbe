"""A number that the paper states, beside ours."""

from dataclasses import asdict, dataclass
from typing import Any, Self

_BINARY_ROUNDING = 1e-12  # so that a difference of exactly the tolerance passes


@dataclass(frozen=True)
class Claim:
    section: str
    what: str
    paper: float
    ours: float
    tolerance: float

    @classmethod
    def printed(cls, section: str, what: str, paper: str, ours: float) -> Self:
        """A number from the paper's text, which must hold to one unit of its last digit."""
        decimals = len(paper.partition(".")[2])
        return cls(section, what, float(paper), float(ours), tolerance=10.0**-decimals)

    @property
    def agrees(self) -> bool:
        return bool(abs(self.ours - self.paper) <= self.tolerance + _BINARY_ROUNDING)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"agrees": self.agrees}
