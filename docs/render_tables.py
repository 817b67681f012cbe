"""Write the manual's tables of metrics from their definitions in the code: `make tables`.

A table stands between the comments `<!-- metrics: KIND -->` and `<!-- end of metrics -->`.
"""

import re
from pathlib import Path

from macmem_env.metrics.definitions import DEFINITIONS, MetricDefinition

DOCS = Path(__file__).resolve().parent
PAGES = (DOCS / "metrics.md", DOCS / "verdict.md")
_TABLE = re.compile(r"(<!-- metrics: (\w+) -->\n).*?(<!-- end of metrics -->)", re.DOTALL)


def table_of(kind: str) -> str:
    lines = ["| Metric | Definition | Unit | Better |", "|---|---|---|---|"]
    for definition in DEFINITIONS.values():
        if definition.kind == kind:
            lines.append(_row_of(definition))
    return "\n".join(lines)


def _row_of(definition: MetricDefinition) -> str:
    cells = (f"`{definition.key}`", definition.meaning, definition.unit, definition.better or "-")
    return f"| {' | '.join(cells)} |"


def with_current_tables(page: str) -> str:
    return _TABLE.sub(lambda match: f"{match[1]}\n{table_of(match[2])}\n\n{match[3]}", page)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(with_current_tables(path.read_text("utf-8")), "utf-8")
