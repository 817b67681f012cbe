"""Reading YAML 1.2 with PyYAML and yamlcore, within the limits on a file's size.

PyYAML alone follows YAML 1.1. It takes `1e-3` for text and `no` for false, and lets a repeated key
pass.
"""

from typing import Any

import yaml
import yamlcore

from macmem_env.errors import MacMemError
from macmem_env.files.limits import (
    MAX_NESTING,
    check_expanded_size,
    check_value_count,
    nesting_error,
)

_MERGE_KEY = "<<"
_CoreLoader: Any = yamlcore.CCoreLoader if yaml.__with_libyaml__ else yamlcore.CoreLoader


class _Loader(_CoreLoader):
    """It makes only plain data, and takes the tuples that `yaml.dump` writes for lists."""


_Loader.add_constructor("tag:yaml.org,2002:python/tuple", yaml.SafeLoader.construct_yaml_seq)


def read_yaml(text: str) -> Any:
    """The data of the text's one document. A fault of syntax is a `ValueError` with its line."""
    try:
        _check_before_loading(text)
        documents = [data for data in yaml.load_all(text, _Loader) if data is not None]
    except yaml.MarkedYAMLError as error:
        raise ValueError(_describe(error)) from None
    except yaml.reader.ReaderError as error:
        line = text.partition(chr(error.character))[0].count("\n") + 1
        raise ValueError(f"{error.reason} (at line {line})") from None
    except LookupError:  # from a value such as `!!bool maybe`
        raise ValueError("a value does not fit its tag") from None

    if len(documents) > 1:
        raise MacMemError("it has a second document; keep one to a file")
    data = documents[0] if documents else None
    check_expanded_size(data)
    return _apply_merges(data)


def _check_before_loading(text: str) -> None:
    """Refuse what would keep the loader busy for long, or overflow its stack."""
    n_values = 0
    depth = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.NodeEvent):
            n_values += 1
            check_value_count(n_values)

        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        if depth > MAX_NESTING:
            raise nesting_error()


def _describe(error: Any) -> str:
    """PyYAML's error in one line."""
    cause = f"{error.context}, {error.problem}" if error.context else error.problem
    return f"{cause:.200} (at line {error.problem_mark.line + 1})"


def _apply_merges(data: Any) -> Any:
    """A copy with text for keys, and with the keys that each `<<` stands for.

    YAML 1.2 leaves `<<` to the application. A mapping's own keys win, and then the earlier source.
    """
    if isinstance(data, list):
        return [_apply_merges(item) for item in data]
    if not isinstance(data, dict):
        return data

    mapping = {str(key): _apply_merges(value) for key, value in data.items()}
    if len(mapping) < len(data):
        raise MacMemError("a key is given twice, with and without quotes")

    sources = mapping.pop(_MERGE_KEY, [])
    if not isinstance(sources, list):
        sources = [sources]
    inherited: dict[str, Any] = {}
    for source in sources:
        if not isinstance(source, dict):
            raise MacMemError("<< merges a mapping, or a list of them")
        for key, value in source.items():
            inherited.setdefault(key, value)
    return inherited | mapping
