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
    """Whether each is code, and its text as the page has it."""
    for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code":
            yield True, source
        else:
            paragraphs = source.replace("](../docs/", "](").split("\n\n")
            lines = (textwrap.fill(one, 100, break_on_hyphens=False) for one in paragraphs)
            yield False, "\n\n".join(lines)


def run(source: str, names: dict[str, Any]) -> tuple[str, Any]:
    """What a cell prints, and the value of its last line if that is an expression."""
    tree = ast.parse(source)
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    with redirect_stdout(io.StringIO()) as printed:
        exec(ast.unparse(tree), names)
        value = last and eval(ast.unparse(last), names)
    return printed.getvalue(), value


def as_table(frame: Any) -> str:
    def line(values: Any) -> str:
        texts = (f"{one:.3f}" if isinstance(one, float) else str(one or "-") for one in values)
        return f"| {' | '.join(texts)} |"

    rows = frame.astype(dict.fromkeys(frame.select_dtypes(bool), str)).astype(object)
    rows = rows.where(rows.notna(), None).itertuples(index=False)
    return "\n".join([line(frame.columns), "|---" * frame.shape[1] + "|", *map(line, rows)])


def main() -> None:
    parts = []
    names = {"__name__": "tutorial"}
    pictures = dict[str, bytes]()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for is_code, text in cells():
            parts.append(f"```python\n{text}\n```" if is_code else text)
            printed, value = run(text, names) if is_code else ("", None)
            parts += [f"```none\n{printed}```"] * bool(printed)
            if hasattr(value, "itertuples"):
                parts.append(as_table(value))
            elif value is not None:
                is_image = hasattr(value, "_repr_png_")
                name = f"tutorial-{len(pictures) + 1}.{'png' if is_image else 'svg'}"
                pictures[name] = value._repr_png_() if is_image else value._repr_svg_().encode()
                parts.append(f"![{'A timeline' if is_image else 'A state diagram'}]({name})")
    for name, content in pictures.items():
        write_bytes(DOCS / name, content)
    write_bytes(DOCS / "tutorial.md", ("\n\n".join([*parts, _NOTICE]) + "\n").encode())


if __name__ == "__main__":
    main()
