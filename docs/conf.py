"""Sphinx's settings for `make docs`."""

import re
import sys
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parent))

project = html_title = "macmem"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "command_reference"]
html_theme = "furo"
html_show_copyright = False
default_role = "code"
myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
napoleon_use_ivar = True
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_default_options = {"exclude-members": "model_config"}


def setup(app: Any) -> None:
    def from_the_root(_app: Any, _path: Any, _parent: Any, content: list[str]) -> None:
        """The README's links to files start at the repository's root."""
        content[0] = re.sub(r"\]\((?=examples/|CITATION|LICENSE)", "](../", content[0])
        content[0] = content[0].replace("](CHANGELOG.md)", "](changelog.md)")
        content[0] = content[0].replace("[Contributing](CONTRIBUTING.md)", "`CONTRIBUTING.md`")

    app.connect("include-read", from_the_root)
