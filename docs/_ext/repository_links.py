"""Points links that are written for the repository's tree at the same things in the site."""

import os
import re
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
_PAGES = {
    ROOT / "README.md": DOCS / "index.md",
    ROOT / "CONTRIBUTING.md": DOCS / "contributing.md",
    ROOT / "examples": DOCS / "gallery/index.rst",
    **{path: DOCS / f"gallery/{path.stem}.rst" for path in ROOT.glob("examples/*.py")},
}
# Code comes first, to be passed over: `table[name](x)` is no link.
_CODE_OR_LINK = re.compile(r"(?s:```.*?```)|`[^`\n]*`|(?<=\]\()(?P<path>[\w./-]+)(?=[)#])")


def rewrite_links(text: str, folder: Path, page_folder: Path) -> str:
    """Markdown from `folder`, with its links as a page of the site in `page_folder` needs them."""

    def relink(match: re.Match) -> str:
        if not match["path"]:
            return match[0]
        target = (folder / match["path"]).resolve()
        return Path(os.path.relpath(_PAGES.get(target, target), page_folder)).as_posix()

    return _CODE_OR_LINK.sub(relink, text)


def on_page(app: Sphinx, name: str, source: list[str]) -> None:
    page = DOCS / f"{name}.md"
    if page.exists():
        source[0] = rewrite_links(source[0], page.parent, page.parent)


def on_include(app: Sphinx, path: Path, parent: str, source: list[str]) -> None:
    if path.suffix == ".md":
        source[0] = rewrite_links(source[0], (DOCS / path).parent, (DOCS / parent).parent)


def setup(app: Sphinx) -> dict[str, Any]:
    app.connect("source-read", on_page)
    app.connect("include-read", on_include)
    return {"parallel_read_safe": True}
