"""Results as tables: in Jupyter, and for pandas."""

import html
import math
from collections.abc import Iterable
from typing import Any

from macmem_env.errors import MacMemError


class Tabular:
    """The base of every result that is a table."""

    def records(self) -> list[dict[str, Any]]:
        """The rows, as `pandas.DataFrame` takes them."""
        raise NotImplementedError

    def to_pandas(self) -> Any:
        """The rows as a `pandas.DataFrame`. Only this call needs pandas."""
        try:
            import pandas
        except ImportError:
            raise MacMemError("to_pandas needs pandas: run pip install pandas") from None
        return pandas.DataFrame(self.records())

    def _repr_html_(self) -> str:
        return html_table(self.records())


def html_table(rows: list[dict[str, Any]]) -> str:
    head = _html_row(rows[0].keys(), tag="th")
    body = "".join(_html_row(row.values(), tag="td") for row in rows)
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _html_row(values: Iterable[Any], *, tag: str) -> str:
    cells = "".join(f"<{tag}>{_cell_text(value)}</{tag}>" for value in values)
    return f"<tr>{cells}</tr>"


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.4g}"
    return html.escape(str(value)).replace("$", "&#36;")  # Jupyter takes $ for mathematics
