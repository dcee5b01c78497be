"""Panels that can be drawn alone or in a grid, on figures that need no display and no pyplot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from io import BytesIO
from math import ceil
from textwrap import wrap

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine
from PIL import Image

DATA = "#222222"
POSTERIOR = "#0072b2"
LEAST_SQUARES = "#d55e00"
BACKGROUND = "#d9d9d9"
CHAINS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7")


class Sheet(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


@dataclass(frozen=True)
class Panel:
    """One plot. `draw` fills a cell of a figure, `description` says in words what it shows."""

    description: str
    draw: Callable[[Figure, SubplotSpec], None]
    size: tuple[float, float] = (4.0, 2.8)


def arrange(panels: Sequence[Panel], columns: int = 1, legend: bool = False) -> Sheet:
    """The panels row by row, with one legend for them all if asked."""
    columns = min(columns, len(panels))
    rows = ceil(len(panels) / columns)
    width = columns * max(panel.size[0] for panel in panels)
    heights = [max(p.size[1] for p in panels[k * columns : (k + 1) * columns]) for k in range(rows)]
    height = sum(heights)
    if legend:
        width, height = max(width, 6.4), height + 0.8
    layout = ConstrainedLayoutEngine(rect=(0, 0, 1, 1 - 0.05 / height))  # nested grids get no top margin
    figure = Sheet(figsize=(width, height), layout=layout)
    cells = figure.add_gridspec(rows, columns, height_ratios=heights)
    for k, panel in enumerate(panels):
        panel.draw(figure, cells[k])
    if legend:
        entries = {
            label: handle
            for axes in figure.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=3, frameon=False, fontsize=9
        )
    return figure


def compact_png(panel: Panel, dpi: int) -> bytes:
    """One panel as a PNG file with a palette, which is a third of the size in full colour."""
    figure = arrange([panel])
    figure.set(dpi=dpi, facecolor="white")
    if len(figure.axes) == 1:  # this layout measures the labels once, and the other twice
        figure.set_layout_engine("tight", pad=0.3)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3]).quantize(
        128, Image.Quantize.FASTOCTREE
    )
    palette = np.reshape(image.getpalette() or [], (-1, 3))
    palette[palette.min(axis=1) >= 250] = 255  # a colour is its cell's mean, which would leave the paper grey
    image.putpalette(palette.ravel().tolist())
    buffer = BytesIO()
    image.save(buffer, "png")
    return buffer.getvalue()


def new_axes(figure: Figure, cell: SubplotSpec, title: str = "", xlabel: str = "", ylabel: str = "") -> Axes:
    """Axes with few, short tick labels. The three texts may hold the user's names."""
    axes = figure.add_subplot(cell)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.ticklabel_format(scilimits=(-3, 4), useOffset=False)
    axes.locator_params(nbins=4)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(9)
    axes.set_title(plain(title), fontsize=10)
    axes.set_xlabel(plain(xlabel), fontsize=9)
    axes.set_ylabel(plain(ylabel), fontsize=9)
    return axes


def name_rows(axes: Axes, names: Sequence[str], longest: int = 22) -> None:
    """Label rows 0, 1, … from the top down, on at most two lines each."""
    wrapped = (wrap(name, longest) or [""] for name in names)
    labels = [
        f"{plain(first, longest)}\n{plain(' '.join(rest), longest)}".strip() for first, *rest in wrapped
    ]
    axes.set_yticks(range(len(names)), labels, fontsize=8)
    margin = max(0.5, (5 - len(names)) / 2)  # keeps a lone bar slim
    axes.set_ylim(len(names) - 1 + margin, -margin)


def plain(text: str, longest: int = 40) -> str:
    """Text that matplotlib draws literally, cut in the middle if it is long.

    A character that the fonts lack is written as its code, which still tells two names apart.
    """
    properties = (font_manager.FontProperties(family=[family]) for family in rcParams["font.family"])
    fonts = [font_manager.get_font(font_manager.findfont(p)) for p in properties]
    text = "".join(
        c if c.isprintable() and any(font.get_char_index(ord(c)) for font in fonts) else ascii(c)[1:-1]
        for c in text
    )
    if len(text) > longest:
        text = f"{text[: longest // 2 - 1]}...{text[2 - longest // 2 :]}"
    return text.replace("$", r"\$")
