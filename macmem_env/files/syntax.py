"""From the bytes of a JSON, TOML or YAML file, as people save and type it, to plain data."""

import codecs
import json
import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

from macmem_env.errors import MacMemError
from macmem_env.files.invisible import as_seen, invisible_character_hint
from macmem_env.files.limits import MAX_NESTING, MAX_SLOW_VALUES, TOO_DEEP, TOO_MANY_SLOW

_STRING = r'"(?:[^"\\\n]++|\\.)*+"?'  # an open one too, lest it be searched again from each quote
_QUOTED = rf"{_STRING}|'[^'\n]*+'?"
_JSON_COMMENT = re.compile(rf"({_STRING})|//[^\n]*|#[^\n]*|/\*.*?(?:\*/|\Z)", re.S)
_TRAILING_COMMA = re.compile(rf"({_STRING})|,(?=\s*+[\]}}])")
# After a key, a decimal comma or a percent sign can mean nothing else.
_LOCAL_NUMBER = re.compile(
    rf"({_QUOTED})|([:=][ \t]*+)(\d++(?:[.,]\d++)?[ \t]*+%|\d++,\d++)(?=[ \t]*+(?:[,}}#\n]|\Z))"
)
_NOT_ASCII = re.compile(rf"({_QUOTED})|[^\0-\x7f]++")
_KEY_PART = rf"\.[ \t]*+(?:[\w-]++|{_QUOTED})[ \t]*+"
_DOTTED_TOO_DEEP = re.compile(rf"(?:{_KEY_PART}){{{4 * MAX_NESTING}}}")
_NEW_TABLE = re.compile(rf"{_KEY_PART}(?=[.=])|\n\[")
_TABLE_COST = 4  # in values
_MOST_MENDED = MAX_SLOW_VALUES // 2  # places; a file with more was not typed
_UNDECODED = re.compile("\ufffd(\\d+)\ufffd")


def parse(content: bytes, suffix: str) -> Any:
    """The file's data. `suffix` tells its language, unless it plainly holds JSON."""
    text, whole = decode(content)
    if not text.strip():
        raise MacMemError("the file is empty")
    opens_as_json = as_seen(text[:1000]).lstrip().startswith(("{", "//", "/*"))
    if suffix in (".yaml", ".yml"):
        language = "YAML"
        read = _read_yaml
    elif suffix in (".json", ".jsonc") or opens_as_json:
        language = "JSON"
        read = _read_json
    else:
        language = "TOML"
        read = _read_toml
    try:
        data = read(text)
    except RecursionError:
        raise MacMemError(TOO_DEEP) from None
    except ValueError as error:
        raise MacMemError(f"not valid {language}: {error}{_hint(text, str(error))}") from None
    _check_nesting(data)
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
        return _with_line_numbers(text), False
    return text, True


def _with_line_numbers(text: str) -> str:
    line = 1
    counted = 0

    def numbered(found: re.Match[str]) -> str:
        nonlocal line, counted
        line = line + text.count("\n", counted, found.start())
        counted = found.start()
        return f"\ufffd{line}\ufffd"

    return re.sub("\ufffd+", numbered, text, count=_MOST_MENDED)


def _read_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError:
        text = _as_seen_outside_quotes(text)
        for extra in (_JSON_COMMENT, _TRAILING_COMMA):  # blanked, so that lines keep their numbers
            text = extra.sub(lambda found: found[1] or _blank(found[0]), text, _MOST_MENDED)
        return json.loads(_quote_local_numbers(text), object_pairs_hook=without_repeats)


def _read_toml(text: str) -> Any:
    if _DOTTED_TOO_DEEP.search(text):  # the parser's time grows with the square of such a key
        raise RecursionError
    tables = sum(1 for _ in islice(_NEW_TABLE.finditer(text), MAX_SLOW_VALUES // _TABLE_COST))
    if sum(map(text.count, ",\n[{=\\")) + _TABLE_COST * tables > MAX_SLOW_VALUES:
        raise ValueError(TOO_MANY_SLOW)
    try:
        return _with_dates_as_text(tomllib.loads(text))
    except tomllib.TOMLDecodeError:
        if (mended := _quote_local_numbers(_as_seen_outside_quotes(text))) == text:
            raise
        return _with_dates_as_text(tomllib.loads(mended))


def _with_dates_as_text(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _with_dates_as_text(value) for key, value in data.items()}
    if isinstance(data, list):
        return list(map(_with_dates_as_text, data))
    return data.isoformat() if hasattr(data, "isoformat") else data


def _read_yaml(text: str) -> Any:
    from macmem_env.files.yaml_data import read_yaml

    with suppress(json.JSONDecodeError):  # as `save_protocol` writes, under any name
        return json.loads(text, object_pairs_hook=without_repeats)
    return read_yaml(text)


def _blank(text: str) -> str:
    return "\n".join(" " * len(line) for line in text.split("\n"))


def _as_seen_outside_quotes(text: str) -> str:
    if text.isascii():
        return text
    return _NOT_ASCII.sub(lambda found: found[1] or as_seen(found[0]), text, _MOST_MENDED)


def _quote_local_numbers(text: str) -> str:
    return _LOCAL_NUMBER.sub(lambda m: m[1] or f'{m[2]}"{m[3]}"', text, _MOST_MENDED)


def _hint(text: str, error: str) -> str:
    found = re.search(r"line (\d+)", error)
    lines = text.split("\n")
    line = lines[min(int(found[1]), len(lines)) - 1] if found else text.rstrip().split("\n")[-1]
    if _UNDECODED.search(line):
        return "; that line is in a legacy code page: save the file as UTF-8"
    if unseen := invisible_character_hint("that line", line):
        return unseen
    if "cannot start any token" in error and re.match(r"[ -]*+\t", line):
        return "; that line is indented with a tab, where YAML needs spaces"
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        return "; that line has curly quotes, where straight ones are needed"
    return "; a percent sign in a list needs quotes" if re.search(r"\d *+%", line) else ""


def _check_nesting(data: Any) -> None:
    nested = (dict, list)
    level = [data] if isinstance(data, nested) else []
    for _ in range(MAX_NESTING):
        children = (one.values() if isinstance(one, dict) else one for one in level)
        level = [child for own in children for child in own if isinstance(child, nested)]
    if level:
        raise MacMemError(TOO_DEEP)
