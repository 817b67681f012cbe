"""Escaping text for LaTeX, so that a name from a user's file never becomes markup."""

import unicodedata

from macmem_env.files.writing import printable

_ESCAPES = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "[": "{[}",
    "]": "{]}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "ß": r"\ss{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
}

# Unicode's combining marks, and the letters of TeX's commands for them.
_COMBINING_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_COMBINING_MARKS, "`'^~=u.\"rHvc", strict=True))

# Greek letters that TeX has no command for, since they look like Latin ones.
_GREEK = "\u0391\u0392\u0395\u0396\u0397\u0399\u039a\u039c\u039d\u039f\u03a1\u03a4\u03a7\u03bf"
_LATIN_LOOKALIKES = dict(zip(_GREEK, "ABEZHIKMNOPTXo", strict=True))


def for_latex(text: str) -> str:
    """The text as plain ASCII that pdflatex takes without any package."""
    normalised = unicodedata.normalize("NFKC", printable(text))
    return "".join(map(_latex_character, normalised))


def _latex_character(char: str) -> str:
    if char in _ESCAPES:
        return _ESCAPES[char]
    if char.isascii():
        return char

    decomposed = unicodedata.normalize("NFD", char)
    base = decomposed[0]
    marks = decomposed[1:]
    if base.isascii() and base.isalpha() and marks in _ACCENTS:
        return f"\\{_ACCENTS[marks]}{{{base}}}"

    in_greek_range = "\N{GREEK CAPITAL LETTER ALPHA}" <= base <= "\N{GREEK SMALL LETTER OMEGA}"
    if in_greek_range and base.isalpha():
        return _greek_letter(base)
    return f"{{\\tiny U+{ord(char):04X}}}"


def _greek_letter(letter: str) -> str:
    if letter in _LATIN_LOOKALIKES:
        return _LATIN_LOOKALIKES[letter]

    name = unicodedata.name(letter).split()[-1].lower()
    name = name.replace("lamda", "lambda")  # Unicode's spelling
    if letter.isupper():
        name = name.capitalize()
    return f"$\\{name}$"
