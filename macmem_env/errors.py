"""The errors that macmem raises on purpose."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class MacMemError(ValueError):
    """Bad input, such as a value out of range or a faulty file. The message names the cause.

    Example:
        >>> import macmem
        >>> try:
        ...     macmem.Scenario(n_user=3)
        ... except macmem.MacMemError as error:
        ...     print(error)
        unknown key 'n_user'; did you mean 'n_users'?
    """


class NotExactError(MacMemError):
    """The exact evaluator does not cover this policy, scenario or size. A simulation does.

    Example:
        >>> import macmem
        >>> try:
        ...     macmem.evaluate("aloha", {"arrival_rate": 0.05}, method="exact")
        ... except macmem.NotExactError as error:
        ...     print(error)
        exact metrics do not cover arrival_rate
    """


class UnknownKeywordError(MacMemError, TypeError):
    """A keyword argument that is no field of a scenario.

    It is also a `TypeError`, which libraries expect when they probe for a keyword.
    """


def unknown(kind: str, name: str, known: Iterable[str]) -> MacMemError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name, names, n=1)
    if nearest:
        hint = f"did you mean {nearest[0]!r}?"
    elif names:
        hint = f"choose from {', '.join(names)}"
    else:
        hint = "there are none"
    return MacMemError(f"unknown {kind} {name[:80]!r}; {hint}")


@contextmanager
def prefix_errors(subject: object) -> Iterator[None]:
    """Put `subject` in front of the message of any `MacMemError` raised inside the block."""
    try:
        yield
    except NotExactError as error:
        raise NotExactError(f"{subject}: {error}") from None
    except MacMemError as error:
        raise MacMemError(f"{subject}: {error}") from None
