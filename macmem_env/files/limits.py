"""How much a text file may hold. Within these limits, any file is read or refused in seconds."""

from collections.abc import Iterator
from typing import Any

from macmem_env.errors import MacMemError

MAX_FILE_BYTES = 16 * 2**20
MAX_NESTING = 16  # levels of lists and mappings
MAX_VALUES = 1_000_000  # in YAML or TOML, whose parsers take microseconds for each


def nesting_error() -> MacMemError:
    return MacMemError(f"nesting is deeper than the limit of {MAX_NESTING}")


def check_value_count(n_values: int) -> None:
    if n_values > MAX_VALUES:
        raise MacMemError(
            f"its size is over the limit of {MAX_VALUES:,} values; JSON can hold more"
        )


def check_nesting(data: Any) -> None:
    for depth, _ in enumerate(_containers_by_level(data), start=1):
        if depth > MAX_NESTING:
            raise nesting_error()


def check_expanded_size(data: Any) -> None:
    """Refuse data that would be past a limit if each YAML alias in it were written out.

    A few aliases of aliases can stand for billions of values, so each level is counted before the
    next is listed.
    """
    n_values = 0
    n_characters = 0
    for depth, containers in enumerate(_containers_by_level(data), start=1):
        if depth > MAX_NESTING:
            raise nesting_error()

        n_values += sum(map(len, containers))
        check_value_count(n_values)

        n_characters += sum(map(_text_length, containers))
        if n_characters > MAX_FILE_BYTES:
            raise MacMemError(f"its text is over the limit of {MAX_FILE_BYTES // 2**20} MiB")


def _containers_by_level(data: Any) -> Iterator[list[Any]]:
    """The lists and dicts at each depth of `data`, from the top."""
    container_types = (dict, list)
    level = [data] if isinstance(data, container_types) else []
    while level:
        yield level
        next_level = []
        for container in level:
            for child in container.values() if isinstance(container, dict) else container:
                if isinstance(child, container_types):
                    next_level.append(child)
        level = next_level


def _text_length(container: dict[Any, Any] | list[Any]) -> int:
    """The characters of the keys and values that stand directly in a container."""
    items = [*container, *container.values()] if isinstance(container, dict) else container
    return sum(len(item) for item in items if isinstance(item, str))
