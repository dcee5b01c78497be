"""HTML in which every string is text unless it was built here.

A page is nested calls of `tag`, which leaves escaping to `html.escape`. Jinja, or MarkupSafe alone, would add
a dependency to replace those few lines, and templates would move the page's conditions out of mypy's sight.
"""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

from bayes_lrpe.report.panels import Panel, compact_png

_PIXELS_PER_INCH = 100
_DPI = 160
"""Pictures hold more pixels than they cover, so that they are sharp on dense screens."""
_VOID_ELEMENTS = ("img", "meta")
_LINE_ELEMENTS = ("section", "tr", "p", "div")
"""A line break follows these, so that the page's source can be read."""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
:root { color-scheme: light; }
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
  margin: 0 auto; padding: 1rem 1rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; line-height: 1.25; margin-bottom: .25rem; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .5rem; padding-top: .6rem; border-top: 1px solid #ddd; }
p { max-width: 48rem; margin: .5rem 0; }
.note { color: #555; font-size: .92rem; }
.estimates { display: grid; grid-template-columns: repeat(auto-fill, minmax(16rem, 1fr)); gap: .75rem;
  margin: 1rem 0; }
.estimate { background: #eef5fa; border-radius: 6px; padding: .6rem 1rem; }
.estimate > * { display: block; }
.estimate strong { font-size: 1.7rem; line-height: 1.25; color: #005a8c; }
.verdict { border-left: 5px solid #007a58; background: #edf8f3; padding: .4rem 1rem; margin: 1rem 0; }
.verdict.failed { border-color: #b34700; background: #fdf1e8; }
.verdict ul { margin: .4rem 0; padding-left: 1.2rem; }
.scroll { overflow-x: auto; margin: .75rem 0; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #e3e3e3; text-align: left; vertical-align: top; }
thead th { border-bottom: 2px solid #999; vertical-align: bottom; overflow-wrap: normal; }
tbody th { font-weight: 500; min-width: 7.5em; }
.numbers td, .numbers thead th + th { text-align: right; }
.numbers td { white-space: nowrap; }
.checks th ~ td { white-space: nowrap; }
.checks td p { margin: 0; padding-left: .6rem; border-left: 3px solid #b34700; }
code { font-size: .85em; color: #555; display: inline-block; }
strong.failed { color: #b34700; }
.panels { display: flex; flex-wrap: wrap; align-items: flex-start; gap: .5rem; margin: .75rem 0; }
img { max-width: 100%; height: auto; }
@media (max-width: 30rem) {
  table { font-size: .8rem; }
  th, td { padding: .3rem; }
  .numbers td { white-space: normal; overflow-wrap: normal; }
  .numbers tbody th { min-width: 5.5em; }
}
@media print {
  body { font-size: 10pt; max-width: none; padding: 0; print-color-adjust: exact; }
  h2, h2 + p { break-after: avoid; }
  img, p, tr, .verdict { break-inside: avoid; }
  .scroll { overflow: visible; }
  .panels { display: block; }
  img { zoom: .8; }
}
"""


class Html(str):
    """Markup that is already safe."""


def tag(name: str, /, *children: str, **attributes: object) -> Html:
    """An element. Children that are not `Html` and all attributes are escaped; write `class_` for class."""
    settings = "".join(f' {key.rstrip("_")}="{escape(str(value))}"' for key, value in attributes.items())
    if name in _VOID_ELEMENTS:
        return Html(f"<{name}{settings}>")
    content = "".join(child if isinstance(child, Html) else escape(child) for child in children)
    ending = "\n" if name in _LINE_ELEMENTS else ""
    return Html(f"<{name}{settings}>{content}</{name}>{ending}")


def note(*sentences: str | None) -> Html:
    """A paragraph that explains a table or a plot. Sentences that are None are left out."""
    return tag("p", " ".join(filter(None, sentences)), class_="note")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "plain") -> Html:
    """A table whose first column names its rows. A row of one cell spans it; a wide table scrolls."""
    head = [tag("thead", tag("tr", *(tag("th", text, scope="col") for text in header)))] if header else []
    body = (
        tag("tr", tag("th", first, scope="row"), *(tag("td", cell) for cell in rest))
        if rest
        else tag("tr", tag("td", first, colspan=len(header)))
        for first, *rest in rows
    )
    return tag("div", tag("table", *head, tag("tbody", *body), class_=kind), class_="scroll")


def pictures(panels: Iterable[Panel]) -> Html:
    """Each panel as an embedded image of its own, so that they flow into one column on a phone."""
    images = []
    for panel in panels:
        source = "data:image/png;base64," + b64encode(compact_png(panel, _DPI)).decode()
        width, height = (round(_PIXELS_PER_INCH * inches) for inches in panel.size)
        images.append(tag("img", alt=panel.description, width=width, height=height, src=source))
    return tag("div", *images, class_="panels")


def document(title: str, *sections: Html) -> str:
    """A whole page, which tells the browser to run no script and to fetch nothing."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=_POLICY),
        tag("title", title),
        tag("style", Html(_STYLE)),
    )
    return "<!DOCTYPE html>\n" + tag("html", head, tag("body", tag("main", *sections)), lang="en") + "\n"
