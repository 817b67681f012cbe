"""A number that the paper states, beside ours."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Claim:
    section: str
    what: str
    paper: float
    ours: float
    tolerance: float

    @classmethod
    def printed(cls, section: str, what: str, paper: str, ours: float) -> "Claim":
        """A figure from the text, held to one unit of its last printed digit."""
        return cls(section, what, float(paper), float(ours), 10.0 ** -len(paper.partition(".")[2]))

    @property
    def agrees(self) -> bool:
        return bool(abs(self.ours - self.paper) <= self.tolerance + 1e-12)  # binary rounding

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"agrees": self.agrees}
