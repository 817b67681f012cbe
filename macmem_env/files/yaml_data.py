"""YAML as plain data, built straight from the events of libyaml's parser.

PyYAML's own loader is too slow for a large file, and takes `1e-3` for text and `no` for false.
This follows YAML 1.2. Keys and dates stay text, and a tag never makes an object.
"""

import base64
import re
from collections.abc import Callable
from itertools import islice
from typing import Any

import yaml
from yaml.events import (
    AliasEvent,
    DocumentEndEvent,
    DocumentStartEvent,
    MappingEndEvent,
    MappingStartEvent,
    ScalarEvent,
    SequenceEndEvent,
)

from macmem_env.files.invisible import INVISIBLE, as_seen
from macmem_env.files.limits import (
    MAX_FILE_BYTES,
    MAX_NESTING,
    MAX_SLOW_VALUES,
    TOO_DEEP,
    TOO_MANY_SLOW,
)

_Parser: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_WORDS = {
    spelling: value
    for word, value in (("true", True), ("false", False), ("null", None), ("~", None), ("", None))
    for spelling in (word, word.title(), word.upper())
}
_DECIMAL = re.compile(r"[-+]?[0-9][0-9_]*+")
_OTHER_BASE = re.compile(r"[-+]?0(?:b[01_]++|o[0-7_]++|x[0-9a-fA-F_]++)")
_FLOAT = re.compile(r"[-+]?(?:[0-9][0-9_]*+\.?|\.[0-9])[0-9_]*+(?:[eE][-+]?[0-9]++)?")
_NOT_FINITE = re.compile(r"[-+]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN)")
_LONGEST_NUMBER = 400  # characters
# Where a space is syntax: in a line's indentation and dashes, around its key, and at its end.
_GAP = f"[ \t{INVISIBLE}]"
_SYNTAX = re.compile(
    rf"^(?=[^\n]*?[{INVISIBLE}])(?:{_GAP}|-)*+(?:[\w-]++{_GAP}*+:{_GAP}*+)?"
    rf"|(?<!{_GAP})[ \t]*+[{INVISIBLE}]{_GAP}*+(?=$|#|\[|\]|\{{|\}}|,)"
    rf"|(?<=[,{{]){_GAP}*+[\w-]++:[{INVISIBLE}]++|(?<=[,\[{{])[{INVISIBLE}]++",
    re.M,
)
_QUOTED_OR_SYNTAX = re.compile(
    rf"""("(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?)|{_SYNTAX.pattern}""", re.M
)
_REFERENCE = re.compile(r"(?<![^\s,\[{])([&*])([^\s,\[\]{}]++)")
_TAG = "tag:yaml.org,2002:"
_OPEN = object()  # an anchor whose value has not ended yet


def read_yaml(text: str) -> Any:
    """The one document that holds anything. A fault is a `ValueError` that names its line."""
    seen = text
    if not text.isascii():
        seen = _QUOTED_OR_SYNTAX.sub(lambda m: m[1] or as_seen(m[0]), text, MAX_SLOW_VALUES)
    builder = _Builder(seen)
    try:
        try:
            return builder.document()
        except yaml.scanner.ScannerError:  # a space that was text after all, or an odd anchor
            if (plain := _with_plain_anchors(text)) == seen:
                raise
            builder = _Builder(plain)
            return builder.document()
    except yaml.MarkedYAMLError as error:
        problem = error.problem
        line = error.problem_mark and error.problem_mark.line
    except yaml.reader.ReaderError as error:
        problem = error.reason
        line = text.count("\n", 0, text.find(chr(max(error.character, 0))))
    except ValueError as error:
        problem = str(error)
        line = builder.event.start_mark.line
    raise ValueError(f"{problem!s:.160} (at line {(line or 0) + 1})")


def _with_plain_anchors(text: str) -> str:
    """libyaml takes only letters, digits and hyphens in their names, where YAML allows more."""
    found = (one.groups() for one in islice(_REFERENCE.finditer(text), MAX_SLOW_VALUES))
    odd = {name for sign, name in found if sign == "&" and re.search(r"[^\w-]", name, re.A)}

    def renamed(one: re.Match[str]) -> str:
        return one[1] + one[2].encode().hex() if one[2] in odd else one[0]

    return _REFERENCE.sub(renamed, text, MAX_SLOW_VALUES) if odd else text


class _Builder:
    def __init__(self, text: str) -> None:
        self._next: Callable[[], Any] = _Parser(text).get_event
        self.event: Any = None
        self._anchors: dict[str, tuple[Any, int, int]] = {}  # each value, with what it counts for
        self._values = self._characters = 0  # so far, with every alias written out
        self._octal = False  # whether a leading zero means base 8, as in YAML 1.1
        self._known: dict[str, Any] = dict(_WORDS)

    def document(self) -> Any:
        data = None
        while event := self._next():
            if type(event) is DocumentStartEvent:
                self._octal = event.version == (1, 1)
                found = self._value(self._next(), 0)
                if data is not None and found is not None:
                    self.event = event
                    raise ValueError("a second document begins; keep one to a file")
                data = data if found is None else found
                assert type(self._next()) is DocumentEndEvent
        return data

    def _value(self, event: Any, depth: int) -> Any:
        self.event, values, characters = event, self._values, self._characters
        if type(event) is AliasEvent:
            return self._alias(event.anchor)
        self._count(1, len(event.value) if type(event) is ScalarEvent else 0)
        if event.anchor:
            self._anchors[event.anchor] = _OPEN, 0, 0
        if type(event) is ScalarEvent:
            value = self._scalar(event)
        elif depth >= MAX_NESTING:
            raise ValueError(TOO_DEEP)
        else:
            value = self._collection(event, depth + 1)
        if event.anchor:
            spent = self._values - values, self._characters - characters
            self._anchors[event.anchor] = value, *spent
        return value

    def _count(self, values: int, characters: int) -> None:
        self._values += values
        self._characters += characters
        if self._values > MAX_SLOW_VALUES or self._characters > MAX_FILE_BYTES:
            raise ValueError(TOO_MANY_SLOW)

    def _alias(self, name: str) -> Any:
        if name not in self._anchors:
            raise ValueError(f"no anchor is named {name!r:.40}")
        value, *size = self._anchors[name]
        if value is _OPEN:
            raise ValueError(f"{name!r:.40} holds itself, so its nesting has no end")
        self._count(*size)
        return value

    def _scalar(self, event: Any) -> Any:
        text = event.value
        tag = _short(event.tag)
        if not tag:
            return self._plain(text) if event.implicit[0] else text
        if tag in ("!", "!!str", "!!python/str", "!!python/unicode", "!!timestamp"):
            return text
        if tag == "!!binary":
            try:
                return base64.b64decode(text).decode()
            except ValueError:
                raise ValueError("!!binary holds no text; write the value out") from None
        if tag == "!!bool" and text.lower() in ("yes", "on", "no", "off"):
            return text.lower() in ("yes", "on")
        kinds = {"!!int": (int,), "!!float": (int, float), "!!bool": (bool,)}
        allowed = (type(None),) if tag == "!!null" else kinds.get(tag)
        if allowed is None:
            raise _foreign(tag)
        if type(value := self._plain(text)) not in allowed:
            raise ValueError(f"{text!r:.40} does not fit its tag {tag}")
        return float(value) if tag == "!!float" else value

    def _plain(self, text: str) -> Any:
        if text not in self._known:
            self._known[text] = _number_or_text(text, self._octal)
        return self._known[text]

    def _collection(self, event: Any, depth: int) -> Any:
        tag = _short(event.tag)
        if type(event) is MappingStartEvent:
            if tag not in ("", "!", "!!map", "!!python/dict", "!!set"):
                raise _foreign(tag)
            return list(self._mapping(depth)) if tag == "!!set" else self._mapping(depth)
        if tag not in ("", "!", "!!seq", "!!python/list", "!!python/tuple", "!!omap", "!!pairs"):
            raise _foreign(tag)
        items = []
        while type(event := self._next()) is not SequenceEndEvent:
            items.append(self._value(event, depth))
        if tag not in ("!!omap", "!!pairs"):
            return items
        if not all(isinstance(item, dict) and len(item) == 1 for item in items):
            raise ValueError(f"each item of {tag} must be one key with its value")
        pairs = [list(pair) for item in items for pair in item.items()]
        if tag == "!!omap" and len(dict(pairs)) < len(pairs):
            raise ValueError("a key of !!omap is a duplicate")
        return dict(pairs) if tag == "!!omap" else pairs

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while type(event := self._next()) is not MappingEndEvent:
            key = self._value(event, depth)
            if isinstance(key, list | dict):
                raise ValueError("a key must be a word or a number, and not a list or a mapping")
            key = event.value if type(event) is ScalarEvent else str(key)
            if key in own:
                raise ValueError(f"the duplicate key {key!r:.40} is given twice")
            value = self._value(self._next(), depth)
            if key == "<<" and not getattr(event, "style", None):
                for source in value if isinstance(value, list) else [value]:
                    if not isinstance(source, dict):
                        raise ValueError("<< merges a mapping, or a list of them")
                    merged.update((k, one) for k, one in source.items() if k not in merged)
            else:
                own[key] = value
        return merged | own if merged else own


def _number_or_text(text: str, octal: bool) -> Any:
    if len(text) > _LONGEST_NUMBER:
        return text
    digits = text.replace("_", "")
    if _DECIMAL.fullmatch(text):
        return int(digits, 8 if octal and re.fullmatch(r"[-+]?0[0-7]+", digits) else 10)
    if _FLOAT.fullmatch(text):
        return float(digits)
    if _OTHER_BASE.fullmatch(text) and len(digits.lstrip("+-")) > 2:
        return int(digits, 0)
    return float(text.replace(".", "")) if _NOT_FINITE.fullmatch(text) else text


def _short(tag: str | None) -> str:
    return tag.replace(_TAG, "!!") if tag else ""


def _foreign(tag: str) -> ValueError:
    return ValueError(f"the tag {tag:.70} is not plain data; write numbers, text, lists or keys")
