"""Reading the code out of the manual, and making it quick."""

import re

from markdown_it import MarkdownIt


def tokens(page):
    return MarkdownIt().parse(page.read_text("utf-8"))


def blocks(page):
    """(language, code), without Sphinx's directives. An indented block has no language."""
    found = [one for one in tokens(page) if one.type in ("fence", "code_block")]
    return [(one.info, one.content) for one in found if not one.info.startswith("{")]


def shortened(code):
    """A budget of training gets a hundredth, and a list in a sweep file keeps two values."""
    code = re.sub(r"^(\w+ = \[\d+, \d+)[\d, ]+\]", r"\1]", code, flags=re.M)
    budget = r"(?:\.learn\(|steps ?= ?|UPDATES = )([\d_]+000)\b"
    return re.sub(budget, lambda one: one[0].replace(one[1], str(int(one[1]) // 100)), code)
