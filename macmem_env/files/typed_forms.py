"""What people type or paste that no parser takes: `0,25`, `25%`, and invisible characters."""

import re

from macmem_env.files.invisible import as_seen

_MAX_MATCHES = 500_000  # bounds the time; a file with more strings than this was not typed

# Each pattern matches strings too, so as to step over them. A string that is never closed matches
# as well, or the search would start again from each later quote.
_STRING = r"""
    "{3} .*? (?: "{3} | \Z )
  | '{3} .*? (?: '{3} | \Z )
  | " (?: [^"\\\n]++ | \\. )*+ "?
  | ' [^'\n]*+ '?
"""
_NOT_ASCII = re.compile(rf"{_STRING} | (?P<characters> [^\0-\x7f]++ )", re.VERBOSE | re.DOTALL)
# Directly after a key, a decimal comma or a percent sign can mean nothing else.
_LOCAL_NUMBER = re.compile(
    rf"""{_STRING}
      | (?P<assignment> [:=] [ \t]*+ )
        (?P<number> \d++ (?: [.,] \d++ )? [ \t]*+ % | \d++ , \d++ )
        (?= [ \t]*+ (?: [,}}\#/\n] | \Z ) )
    """,
    re.VERBOSE | re.DOTALL,
)


def clean_outside_quotes(text: str) -> str:
    """Outside quotes, make every kind of space a plain one, and drop what has no width.

    Such characters stay beside the letters of other scripts, which may need them.
    """
    if text.isascii():
        return text

    def clean(match: re.Match[str]) -> str:
        if match["characters"] is None:
            return match[0]
        cleaned = as_seen(match[0])
        return cleaned if cleaned.isascii() else match[0]

    return _NOT_ASCII.sub(clean, text, count=_MAX_MATCHES)


def quote_local_numbers(text: str) -> str:
    """Put quotes around values such as `0,25` and `25%`, which `validation.read_number` reads."""

    def quote(match: re.Match[str]) -> str:
        if match["number"] is None:
            return match[0]
        return f'{match["assignment"]}"{match["number"]}"'

    return _LOCAL_NUMBER.sub(quote, text, count=_MAX_MATCHES)
