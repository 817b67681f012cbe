"""From the bytes of a JSON, TOML or YAML file, as people save and type it, to plain data."""

import codecs
import json
import re
import tomllib
import warnings
from collections.abc import Iterable
from typing import Any

from macmem_env.errors import MacMemError

MAX_NESTING = 16
_TOO_DEEP = f"nesting is deeper than the limit of {MAX_NESTING}"
MAX_VALUES = 8_000_000  # what a file of the largest size can hold without YAML's aliases

_STRING = r'"(?:[^"\\\n]|\\.)*+"'
_JSON_COMMENT = re.compile(rf"({_STRING})|//[^\n]*|#[^\n]*|/\*.*?(?:\*/|\Z)", re.S)
_TRAILING_COMMA = re.compile(rf"({_STRING})|,(?=\s*+[\]}}])")
# After a key, a decimal comma or a percent sign can mean nothing else.
_LOCAL_NUMBER = re.compile(
    rf"({_STRING}|'[^'\n]*')|([:=][ \t]*)(\d+(?:[.,]\d+)?[ \t]*%|\d+,\d+)(?=[ \t]*(?:[,}}#\n]|\Z))"
)
_UNDECODED = re.compile("\ufffd(\\d+)\ufffd")


def parse(content: bytes, suffix: str) -> Any:
    """The file's data. `suffix` tells its language, unless it plainly holds JSON."""
    text, whole = decode(content)
    if not text.strip():
        raise MacMemError("the file is empty")
    if suffix in (".yaml", ".yml"):
        language, read = "YAML", _read_yaml
    elif suffix in (".json", ".jsonc") or text.lstrip().startswith(("{", "//", "/*")):
        language, read = "JSON", _read_json
    else:
        language, read = "TOML", _read_toml
    try:
        data = read(text)
    except RecursionError:
        raise MacMemError(_TOO_DEEP) from None
    except ValueError as error:
        raise MacMemError(f"not valid {language}: {error}{_hint(text, str(error))}") from None
    _check_size(data)
    if not whole and (found := _UNDECODED.search(repr(data))):
        raise MacMemError(f"line {found[1]} is in a legacy code page; save the file as UTF-8")
    return data


def without_repeats(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values:
            raise MacMemError(f"key {key!r} is given twice")
        values[key] = value
    return values


def decode(content: bytes) -> tuple[str, bool]:
    """The text, and whether all of it was decoded. Bytes that were not stand as their line's
    number between two marks, which does no harm in a comment."""
    encoding = json.detect_encoding(content)  # by byte-order mark or by the pattern of zero bytes
    text = codecs.decode(content, encoding, "replace")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    try:
        codecs.decode(content, encoding)
    except UnicodeDecodeError:
        lines = enumerate(text.split("\n"), 1)
        return "\n".join(re.sub("\ufffd+", f"\ufffd{n}\ufffd", line) for n, line in lines), False
    return text, True


def _read_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError:
        for extra in (_JSON_COMMENT, _TRAILING_COMMA):  # blanked, so that lines keep their numbers
            text = extra.sub(lambda found: found[1] or re.sub(".", " ", found[0]), text)
        return json.loads(_quote_local_numbers(text), object_pairs_hook=without_repeats)


def _read_toml(text: str) -> Any:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_quote_local_numbers(text))


def _read_yaml(text: str) -> Any:
    from ruamel.yaml import YAML, YAMLError

    try:
        with warnings.catch_warnings(action="ignore"):
            return YAML(typ="safe", pure=True).load(text)
    except (YAMLError, TypeError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        where = f" (at line {mark.line + 1})" if mark else ""
        raise ValueError(f"{problem!s:.120}{where}") from None


def _quote_local_numbers(text: str) -> str:
    return _LOCAL_NUMBER.sub(lambda found: found[1] or f'{found[2]}"{found[3]}"', text)


def _hint(text: str, error: str) -> str:
    found, lines = re.search(r"line (\d+)", error), text.split("\n")
    line = lines[min(int(found[1]), len(lines)) - 1] if found else text.rstrip().split("\n")[-1]
    if _UNDECODED.search(line):
        return "; that line is in a legacy code page: save the file as UTF-8"
    return "; a percent sign in a list needs quotes" if re.search(r"\d *%", line) else ""


def _check_size(data: Any) -> None:
    nested = (dict, list, tuple)
    level, count = [data] if isinstance(data, nested) else [], 0
    for _ in range(MAX_NESTING):
        if (count := count + sum(map(len, level))) > MAX_VALUES:
            raise MacMemError(f"it holds more than the limit of {MAX_VALUES:,} values")
        children = (one.values() if isinstance(one, dict) else one for one in level)
        level = [child for own in children for child in own if isinstance(child, nested)]
    if level:
        raise MacMemError(_TOO_DEEP)
