"""What MkDocs needs so that the same pages read well in the repository and as a site."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parent.parent


def on_config(config):
    """A page that the navigation does not name joins the guides."""
    sections = {title: pages for entry in config.nav for title, pages in entry.items()}
    named = set(re.findall(r"[\w-]+\.md", str(sections)))
    sections["Guides"] += sorted({page.name for page in Path(config.docs_dir).glob("*.md")} - named)


def on_files(files, config):
    """The README is the first page."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))


def on_page_markdown(markdown, **_):
    """The site holds no source files, so a link to one becomes its text."""
    return re.sub(r"\[([^\]]+)\]\(\.\./[^)]+\)", r"\1", markdown)
