"""What a field of a scenario says about itself. Every list of fields follows from this."""

from dataclasses import dataclass
from enum import Flag, auto
from functools import partial
from typing import Any


class Changes(Flag):
    """What a field can change."""

    CHANNEL = auto()  # whose packet gets through, and who can hear it
    FEEDBACK = auto()  # what users are told of a slot
    TRAFFIC = auto()  # who is there, and what each has to send
    OBSERVATION = auto()  # what an agent is shown of its past
    REWARD = auto()
    EPISODE = auto()  # when it is truncated
    METRICS = auto()  # what is counted


CHANNEL, FEEDBACK, TRAFFIC, OBSERVATION, REWARD, EPISODE, METRICS = Changes
NETWORK = CHANNEL | FEEDBACK | TRAFFIC
AGENT = OBSERVATION | REWARD | EPISODE  # a field with no other role leaves the network as it is


@dataclass(frozen=True, eq=False)
class Role:
    """The annotation that every field carries.

    Attributes:
        changes: What it can change.
        example: A value that clearly changes that in a network of four users. The engines are
            tested with it.
        in_paper: Whether the paper's model has it, so that only a custom function departs from it.
        needs: A field without which it has no effect.
        yields_to: A field whose custom function takes its place.
        strict: Whether setting it to no effect is an error, and not just a warning.
        always_in_key: Whether it enters the key of a stored job even at its default.
    """

    changes: Changes
    example: Any
    in_paper: bool = False
    needs: str = ""
    yields_to: str = ""
    strict: bool = True
    always_in_key: bool = False


# The role of a field of the first release. A new field that had it would rename every stored job.
First = partial(Role, always_in_key=True)
