"""Characters that come along unseen when text is pasted from a web page, a chat or a PDF."""

import re
import unicodedata

# Each of these is the inside of a character class of a regular expression.
_SPACES = "\x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u2800\u3000\u3164\x0b\x0c"
_ZERO_WIDTH = "\xad\u034f\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufeff"
_CONTROLS = "\0-\x08\x0e-\x1f\x7f-\x9f"
_VARIATION_SELECTORS = "\ufe00-\ufe0f"

_SPACE_PATTERN = re.compile(f"[{_SPACES}]")
_ZERO_WIDTH_PATTERN = re.compile(f"[{_ZERO_WIDTH}]+")
_INVISIBLE_PATTERN = re.compile(f"[{_SPACES}{_ZERO_WIDTH}{_CONTROLS}{_VARIATION_SELECTORS}]")


def as_seen(text: str) -> str:
    """The text with a plain space for every other kind, and without zero-width characters."""
    if text.isascii():
        return text
    return _SPACE_PATTERN.sub(" ", _ZERO_WIDTH_PATTERN.sub("", text))


def clean_word(word: str) -> str:
    """A key, a name or a number without its invisible characters and outer spaces.

    A word in another script keeps its invisible characters, since it may need them.
    """
    cleaned = as_seen(word)
    if cleaned.isascii():
        return cleaned.strip()
    return word.strip()


def invisible_character_hint(subject: str, text: str) -> str:
    """The end of an error message that names the text's first invisible character, or ""."""
    match = _INVISIBLE_PATTERN.search(text)
    if match is None:
        return ""
    character = match[0]
    name = unicodedata.name(character, "control character").lower()
    return f"; {subject} holds an invisible character, U+{ord(character):04X} {name}"
