"""The errors that macmem raises on purpose."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class MacMemError(ValueError):
    """Bad input. The message is one line that names the cause."""


class NotExactError(MacMemError):
    """The exact evaluator does not cover this policy, scenario or size."""


class UnknownKeywordError(MacMemError, TypeError):
    """A keyword that is no field of a scenario. Libraries that probe for one expect Python's
    own error."""


def unknown(kind: str, name: str, known: Iterable[str]) -> MacMemError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = sorted(known)
    close = difflib.get_close_matches(name, names, n=1)
    if close:
        hint = f"did you mean {close[0]!r}?"
    else:
        hint = f"choose from {', '.join(names)}" if names else "there are none"
    return MacMemError(f"unknown {kind} {name[:80]!r}; {hint}")


@contextmanager
def prefix_errors(subject: object) -> Iterator[None]:
    """Put `subject` in front of any input error raised inside."""
    try:
        yield
    except MacMemError as error:
        kind = NotExactError if isinstance(error, NotExactError) else MacMemError
        raise kind(f"{subject}: {error}") from None
