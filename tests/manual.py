"""Reading the code out of the manual, and making it quick."""

import re

from markdown_it import MarkdownIt


def tokens(page):
    return MarkdownIt().parse(page.read_text("utf-8"))


def blocks(page):
    """(language, code), without Sphinx's directives. An indented block has no language."""
    code = [token for token in tokens(page) if token.type in ("fence", "code_block")]
    return [(token.info, token.content) for token in code if not token.info.startswith("{")]


def shortened(code):
    """A budget of training gets a hundredth, and a list in a sweep file keeps two values."""
    code = re.sub(r"^(\w+ = \[\d+, \d+)[\d, ]+\]", r"\1]", code, flags=re.M)
    budget = r"(?:\.learn\(|steps ?= ?|UPDATES = )([\d_]+000)\b"
    return re.sub(budget, lambda match: match[0].replace(match[1], str(int(match[1]) // 100)), code)
