"""From the bytes of a JSON, TOML or YAML file to plain data, each by its library."""

import datetime
import io
import json
import re
import tomllib
from collections.abc import Iterable
from itertools import islice
from typing import Any

import rapidjson

from macmem_env.errors import MacMemError
from macmem_env.files.invisible import as_seen, invisible_character_hint
from macmem_env.files.limits import (
    MAX_NESTING,
    MAX_VALUES,
    check_nesting,
    check_value_count,
    nesting_error,
)
from macmem_env.files.text import UNDECODED, decode, is_unicode
from macmem_env.files.typed_forms import clean_outside_quotes, quote_local_numbers

# What follows a dot in a key of TOML: a word, or text in either kind of quotes.
_KEY_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?)[ \t]*+"""
_VERY_LONG_KEY = re.compile(rf"(?:{_KEY_PART}){{{4 * MAX_NESTING}}}")
_NEW_TABLE = re.compile(rf"{_KEY_PART}(?=[.=])|\n\[")
_VALUES_PER_TABLE = 4  # tomllib takes as long for a table as for this many values

_COMMENT_START = re.compile(r"#|//|/\*")
_CURLY_QUOTE = re.compile("[\u2018\u2019\u201c\u201d\u201e]")


def parse(content: bytes, suffix: str) -> Any:
    """The data of a file, whose language is told by `suffix`, unless it plainly holds JSON."""
    text = decode(content)
    if not text.strip():
        raise MacMemError("the file is empty")

    is_legacy = not is_unicode(content)
    try:
        data = _read(text, suffix, is_legacy=is_legacy)
    except RecursionError:
        raise nesting_error() from None
    check_nesting(data)

    if is_legacy and UNDECODED in repr(data):
        line = _first_undecoded_line(text)
        raise MacMemError(f"line {line} is in a legacy code page; save the file as UTF-8")
    return data


def without_repeats(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A dict of the pairs, in which no key may be given twice."""
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values:
            raise MacMemError(f"key {key!r} is given twice")
        values[key] = value
    return values


def _read(text: str, suffix: str, *, is_legacy: bool) -> Any:
    try:  # macmem stores strict JSON, under whatever name the user gives
        return json.loads(text, object_pairs_hook=without_repeats)
    except MacMemError:
        raise
    except ValueError:
        language = _language_of(text, suffix)

    try:
        return _READERS[language](clean_outside_quotes(text, language))
    except MacMemError:
        raise
    except ValueError as error:
        hint = _hint(text, str(error), is_legacy=is_legacy)
        raise MacMemError(f"not valid {language}: {error}{hint}") from None


def _language_of(text: str, suffix: str) -> str:
    if suffix in (".yaml", ".yml"):
        return "YAML"
    if suffix in (".json", ".jsonc") or as_seen(text).lstrip().startswith(("{", "//", "/*")):
        return "JSON"
    return "TOML"


class _JsonDecoder(rapidjson.Decoder):
    """It collects the pairs of each object in a list, so that a repeated key shows."""

    def start_object(self) -> list[tuple[str, Any]]:
        return []

    def end_object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        return without_repeats(pairs)


def _read_json_with_comments(text: str) -> Any:
    content = quote_local_numbers(text, "JSON").encode()
    decoder = _JsonDecoder(parse_mode=rapidjson.PM_COMMENTS | rapidjson.PM_TRAILING_COMMAS)
    try:
        return decoder(content)
    except rapidjson.JSONDecodeError as error:
        place, _, cause = str(error).partition(": ")  # "Parse error at offset 12: Invalid value."
        line = content.count(b"\n", 0, int(place.split()[-1])) + 1
        raise ValueError(f"{cause.rstrip('.')} (at line {line})") from None


def _read_toml(text: str) -> Any:
    _check_toml_size(text)
    return _dates_as_text(tomllib.loads(quote_local_numbers(text, "TOML")))


def _check_toml_size(text: str) -> None:
    """Refuse what would keep tomllib busy for long. The values are estimated by punctuation."""
    if _VERY_LONG_KEY.search(text):  # the time grows with the square of a dotted key's length
        raise nesting_error()

    n_marks = sum(text.count(mark) for mark in ",\n[{=\\")
    tables = islice(_NEW_TABLE.finditer(text), MAX_VALUES)
    check_value_count(n_marks + _VALUES_PER_TABLE * sum(1 for _ in tables))


def _dates_as_text(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _dates_as_text(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_dates_as_text(item) for item in data]
    if isinstance(data, datetime.date | datetime.time):
        return data.isoformat()
    return data


def _read_yaml(text: str) -> Any:
    from macmem_env.files.yaml_reader import read_yaml  # slow to import, and seldom needed

    return read_yaml(text)


_READERS = {"JSON": _read_json_with_comments, "TOML": _read_toml, "YAML": _read_yaml}


def _hint(text: str, error: str, *, is_legacy: bool) -> str:
    """For the end of a parser's error: a likely cause that is hard to see in the faulty line."""
    lines = text.rstrip().split("\n")
    line = lines[-1]
    if match := re.search(r"at line (\d+)", error):
        line = lines[min(int(match[1]), len(lines)) - 1]

    if is_legacy and UNDECODED in line:
        return "; that line is in a legacy code page: save the file as UTF-8"
    if hint := invisible_character_hint("that line", line):
        return hint
    if "cannot start any token" in error and re.match(r"[ -]*+\t", line):
        return "; that line is indented with a tab, where YAML needs spaces"
    if _CURLY_QUOTE.search(line):
        return "; that line has curly quotes, where straight ones are needed"
    if re.search(r"\d *+%", line):
        return "; a percent sign in a list needs quotes"
    return ""


def _first_undecoded_line(text: str) -> int:
    """The number of the first line with an undecoded byte, outside comments if there is one."""
    for number, line in enumerate(io.StringIO(text), start=1):
        if UNDECODED in line and UNDECODED in _COMMENT_START.split(line, maxsplit=1)[0]:
            return number
    return text.partition(UNDECODED)[0].count("\n") + 1
