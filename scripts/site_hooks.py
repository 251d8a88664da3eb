"""MkDocs hooks that bring into the site what the manual links to outside docs/.

A link such as ../examples/client_submit.py works when the repository is browsed. On the site it
leads to a page that shows that file. CONTRIBUTING.md becomes a page of its own.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

_CONTRIBUTING = "CONTRIBUTING.md"


def _listing(root: Path, name: str) -> str:
    """A page that shows a file, or each file of a folder."""
    place = root / name
    if not place.exists():
        raise PluginError(f"A page links to {name}, which the repository lacks.")
    shown = sorted(filter(Path.is_file, place.iterdir())) if place.is_dir() else [place]
    return f"# `{name}`\n" + "".join(
        f'\n````{file.suffix[1:] or "text"} title="{file.name}"\n{file.read_text("utf-8")}\n````\n'
        for file in shown
    )


def _outward(page: File) -> re.Pattern[str]:
    """A page's links that leave docs/: the way up to docs/, the path from the root, any anchor."""
    up = re.escape("../" * page.src_uri.count("/"))
    return re.compile(rf"\]\(({up})\.\./([^)#]+?)/?(#[^)]*)?\)")


def _page_of(name: str) -> str:
    return "contributing.md" if name == _CONTRIBUTING else f"source-{re.sub(r'[/.]', '-', name)}.md"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages that outward links will lead to."""
    root = Path(config.docs_dir).parent
    text = re.sub(r"\]\((?!https?:|#)", "](../", (root / _CONTRIBUTING).read_text("utf-8"))
    text = text.replace("](../docs/", "](")
    files.append(File.generated(config, _page_of(_CONTRIBUTING), content=text))
    links = (_outward(page).findall(page.content_string) for page in files.documentation_pages())
    for name in sorted({link[1] for own in links for link in own}):
        if name != _CONTRIBUTING:
            content, unlisted = _listing(root, name), InclusionLevel.NOT_IN_NAV
            files.append(
                File.generated(config, _page_of(name), content=content, inclusion=unlisted)
            )
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point outward links at those pages."""
    links = _outward(page.file)
    return links.sub(lambda link: f"]({link[1]}{_page_of(link[2])}{link[3] or ''})", markdown)
