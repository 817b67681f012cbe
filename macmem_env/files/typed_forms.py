"""What people type or paste that no parser takes: `0,25`, `25%`, and invisible characters."""

import re
from collections.abc import Callable

from macmem_env.files.invisible import as_seen

_MAX_MATCHES = 500_000  # bounds the time; a file with more strings than this was not typed

# A string that is never closed matches as well, or the search would start again from each later
# quote. The same goes for a comment.
_STRING = r""" " (?: [^"\\\n]++ | \\. )*+ "? | ' [^'\n]*+ '? """
_LONG_STRING = r""" "{3} .*? (?: "{3} | \Z ) | '{3} .*? (?: '{3} | \Z ) """
# What each language leaves as it is. Comments matter where a quote in one could hide later values.
_SKIPPED = {
    "JSON": rf"{_STRING} | // [^\n]*+ | /\* .*? (?: \*/ | \Z )",
    "TOML": rf"{_LONG_STRING} | {_STRING} | \# [^\n]*+",
    "YAML": _STRING,
}

_NOT_ASCII = r"[^\0-\x7f]++"
# Directly after a key, a decimal comma or a percent sign can mean nothing else.
_LOCAL_NUMBER = r"""
    (?P<assignment> [:=] [ \t]*+ )
    (?P<number> \d++ (?: [.,] \d++ )? [ \t]*+ % | \d++ , \d++ )
    (?= [ \t]*+ (?: [,}\#/\n] | \Z ) )
"""


def clean_outside_quotes(text: str, language: str) -> str:
    """Outside quotes, make every kind of space a plain one, and drop what has no width.

    Such characters stay beside the letters of other scripts, which may need them.
    """
    if text.isascii():
        return text

    def clean(match: re.Match[str]) -> str:
        cleaned = as_seen(match[0])
        return cleaned if cleaned.isascii() else match[0]

    return _replace_outside_quotes(_NOT_ASCII, clean, text, language)


def quote_local_numbers(text: str, language: str) -> str:
    """Put quotes around values such as `0,25` and `25%`, which `validation.read_number` reads."""

    def quote(match: re.Match[str]) -> str:
        return f'{match["assignment"]}"{match["number"]}"'

    return _replace_outside_quotes(_LOCAL_NUMBER, quote, text, language)


def _replace_outside_quotes(
    pattern: str, replace: Callable[[re.Match[str]], str], text: str, language: str
) -> str:
    return re.sub(
        f"(?P<skipped> {_SKIPPED[language]} ) | {pattern}",
        lambda match: match["skipped"] or replace(match),
        text,
        count=_MAX_MATCHES,
        flags=re.VERBOSE | re.DOTALL,
    )
