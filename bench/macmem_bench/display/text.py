"""Names and numbers as text. A name from a user's file never becomes markup."""

import math
import unicodedata

from macmem_env.files.writing import printable

_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {"[": "{[}", "]": "{]}"}
_NAMES = ["textbackslash", "textasciitilde", "textasciicircum", "textless", "textgreater"]
_NAMES += ["textbar", "ss", "ae", "AE", "o", "O", "l", "L"]
_LATEX |= {char: f"\\{name}{{}}" for char, name in zip("\\~^<>|ßæÆøØłŁ", _NAMES, strict=True)}
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvc", strict=True))
# Greek capitals that TeX has no name for, since they look like Latin ones.
_GREEK = "\u0391\u0392\u0395\u0396\u0397\u0399\u039a\u039c\u039d\u039f\u03a1\u03a4\u03a7\u03bf"
_LATIN_TWINS = dict(zip(_GREEK, "ABEZHIKMNOPTXo", strict=True))


def for_latex(text: str) -> str:
    """Plain ASCII that pdflatex takes without any package."""
    return "".join(map(_latex_character, unicodedata.normalize("NFKC", printable(text))))


def _latex_character(char: str) -> str:
    parts = unicodedata.normalize("NFD", char)
    base = parts[0]
    marks = parts[1:]
    if char in _LATEX or char.isascii():
        return _LATEX.get(char, char)
    if base.isascii() and base.isalpha() and marks in _ACCENTS:
        return f"\\{_ACCENTS[marks]}{{{base}}}"
    if "\u0391" <= base <= "\u03c9" and (name := unicodedata.name(base, "").split()[-1:]):
        word = name[0].lower().replace("lamda", "lambda")
        return _LATIN_TWINS.get(base) or f"$\\{word.capitalize() if base.isupper() else word}$"
    return f"{{\\tiny U+{ord(char):04X}}}"


def shortened(name: str, width: int) -> str:
    text = printable(name)
    return text if len(text) <= width else f"{text[: width - 3]}..."


def number(value: float, digits: int = 4) -> str:
    """A figure in few characters: `digits` decimals below 1, and fewer as it grows."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "inf"
    if abs(value) >= 1e6:
        return f"{value:.1e}".replace("e+0", "e")
    whole = len(str(int(abs(value))))
    return f"{value:.{max(digits - whole + 1, 0)}f}"


def figure(key: str, value: float, digits: int = 4) -> str:
    """A metric's value. The worst delay is a whole number of slots."""
    return number(value, 0 if key == "d_max" else digits)
