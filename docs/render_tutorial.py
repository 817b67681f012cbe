"""Run the tutorial's notebook, and write it as a page of the manual: `make tutorial`."""

import ast
import io
import json
import tempfile
import textwrap
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

from macmem_env.files.writing import write_bytes

DOCS = Path(__file__).resolve().parent
NOTEBOOK = DOCS.parent / "examples" / "tutorial.ipynb"
_NOTICE = "<!-- `make tutorial` writes this page from examples/tutorial.ipynb. -->"


def cells() -> Iterator[tuple[bool, str]]:
    """For each cell of the notebook: whether it is code, and its text as the page has it."""
    for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code":
            yield True, source
        else:
            paragraphs = source.replace("](../docs/", "](").split("\n\n")
            wrapped = [
                textwrap.fill(text, width=100, break_on_hyphens=False) for text in paragraphs
            ]
            yield False, "\n\n".join(wrapped)


def run_cell(source: str, namespace: dict[str, Any]) -> tuple[str, Any]:
    """Return what a cell prints, and the value of its last line if that is an expression."""
    tree = ast.parse(source)
    last_expression = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    value = None
    with redirect_stdout(io.StringIO()) as printed:
        exec(ast.unparse(tree), namespace)
        if last_expression:
            value = eval(ast.unparse(last_expression), namespace)
    return printed.getvalue(), value


def markdown_table(frame: Any) -> str:
    """A pandas data frame in Markdown, with a dash for a missing value."""
    booleans_as_text = dict.fromkeys(frame.select_dtypes(bool), str)
    rows = frame.astype(booleans_as_text).astype(object)
    rows = rows.where(rows.notna(), None)

    lines = [_markdown_row(frame.columns), "|---" * len(frame.columns) + "|"]
    lines += [_markdown_row(row) for row in rows.itertuples(index=False)]
    return "\n".join(lines)


def _markdown_row(values: Any) -> str:
    texts = [f"{value:.3f}" if isinstance(value, float) else str(value or "-") for value in values]
    return f"| {' | '.join(texts)} |"


def show_value(value: Any, pictures: dict[str, bytes]) -> str:
    """A cell's value as a table, or as a link to a picture, which is added to `pictures`."""
    if hasattr(value, "itertuples"):
        return markdown_table(value)
    stem = f"tutorial-{len(pictures) + 1}"
    if hasattr(value, "_repr_png_"):
        pictures[f"{stem}.png"] = value._repr_png_()
        return f"![A timeline]({stem}.png)"
    pictures[f"{stem}.svg"] = value._repr_svg_().encode()
    return f"![A state diagram]({stem}.svg)"


def main() -> None:
    blocks = []
    namespace = {"__name__": "tutorial"}
    pictures: dict[str, bytes] = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for is_code, text in cells():
            if not is_code:
                blocks.append(text)
                continue
            blocks.append(f"```python\n{text}\n```")
            printed, value = run_cell(text, namespace)
            if printed:
                blocks.append(f"```none\n{printed}```")
            if value is not None:
                blocks.append(show_value(value, pictures))

    for name, content in pictures.items():
        write_bytes(DOCS / name, content)
    page = "\n\n".join([*blocks, _NOTICE]) + "\n"
    write_bytes(DOCS / "tutorial.md", page.encode())


if __name__ == "__main__":
    main()
