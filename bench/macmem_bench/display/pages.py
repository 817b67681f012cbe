"""HTML pages that need no other file."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from macmem_env.files.writing import printable


def render_page(template: str, /, **values: Any) -> str:
    """`template` is a path within this package. No value becomes markup."""
    pages = Environment(
        loader=PackageLoader("macmem_bench", "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    return pages.get_template(template).render(**values)
