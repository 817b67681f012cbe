"""Names and numbers as text. A name from a user's file never becomes markup."""

import math
import unicodedata

_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}


def printable(text: str) -> str:
    """The text with control and formatting characters spelt out."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cf", "Cs", "Zl", "Zp") else char
        for char in text
    )


def for_latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in printable(text))


def for_spreadsheet(text: str) -> str:
    """A leading apostrophe keeps a name from being read as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def number(value: float, digits: int = 4) -> str:
    """A figure in few characters: `digits` decimals below 1, and fewer as it grows."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "inf"
    if abs(value) >= 1e6:
        return f"{value:.1e}"
    whole = len(str(int(abs(value))))
    return f"{value:.{max(digits - whole + 1, 0)}f}"


def figure(key: str, value: float, digits: int = 4) -> str:
    """A metric's value. The worst delay is a whole number of slots."""
    return number(value, 0 if key == "d_max" else digits)
