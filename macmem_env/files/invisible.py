"""Characters that come along unseen when text is pasted from a web page, a chat or a PDF."""

import re
import unicodedata

_SPACES = "\x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u2800\u3000\u3164\x0b\x0c"
_WITHOUT_WIDTH = "\xad\u034f\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufeff"
INVISIBLE = _SPACES + _WITHOUT_WIDTH  # for a class of a regular expression

_SPACE = re.compile(f"[{_SPACES}]")
_NOTHING = re.compile(f"[{_WITHOUT_WIDTH}]+")
_ANY = re.compile(f"[{INVISIBLE}\0-\x08\x0e-\x1f\x7f-\x9f\ufe00-\ufe0f]")


def as_seen(text: str) -> str:
    """With a plain space for any other, and without what has no width."""
    return text if text.isascii() else _SPACE.sub(" ", _NOTHING.sub("", text))


def clean_word(word: str) -> str:
    """A key, a name or a number as it looks, less its outer spaces. A word in another script
    stays whole, since it may need such characters."""
    seen = as_seen(word)
    return (seen if seen.isascii() else word).strip()


def invisible_character_hint(subject: str, text: str) -> str:
    """For the end of an error: the code and the name of the first one, or nothing."""
    if not (found := _ANY.search(text)):
        return ""
    name = unicodedata.name(found[0], "control character").lower()
    return f"; {subject} holds an invisible character, U+{ord(found[0]):04X} {name}"
