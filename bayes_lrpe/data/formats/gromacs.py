"""GROMACS's .xvg files: a table with Grace commands, which start with "@", as its header."""

import re
from collections import Counter
from itertools import islice

from bayes_lrpe.data.block import Block
from bayes_lrpe.data.formats.rows import WHITESPACE, read_rows
from bayes_lrpe.data.formats.text import Text
from bayes_lrpe.data.trajectory import default_names

_COMMAND = re.compile(rb"^@\s*(title|xaxis|yaxis|type|s\d+|legend)\b", re.MULTILINE | re.IGNORECASE)
_LABEL = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"')
_LEGEND = re.compile(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"')
_TIME = re.compile(r"\b(time|frames?|steps?)\b|^t\b", re.IGNORECASE)
_DEGREES = re.compile(r"[^,]*\b(deg|degrees?)\b[^,]*", re.IGNORECASE)


def recognises(text: Text) -> bool:
    """Tell whether `text` is in this format. A file written with ``-xvg none`` has only its name."""
    head = text.data[: 1 << 16]
    named = text.label.lower().removesuffix(".gz").endswith(".xvg")
    return named or (b"@" in head and bool(_COMMAND.search(head)))


def read(text: Text) -> list[Block]:
    """Read one block per header, and per data set: a line with "&" ends a set."""
    marks = sorted(at for mark in (b"@", b"&") for at in text.find_all(mark) if _starts_line(text, at))
    labels: dict[str, str] = {}
    legends: dict[int, str] = {}
    blocks: list[Block] = []
    start = first_set = 0
    for stop in [*marks, len(text.data)]:
        if width := _width(text, start, stop):
            several = first_set > 0 or any(text.data[at] == ord("&") and _has_rows(text, at) for at in marks)
            names = _names(labels, legends, first_set, width - 1, several)
            block = read_rows(text, start, stop, names)
            if width > 1 and names[0] == "time":
                block.time = block.names[0]
            if _DEGREES.fullmatch(labels.get("y", "")):
                block.periods = dict.fromkeys(block.names[1:], 360.0)
            blocks.append(block)
        start = text.line_end(stop)
        line = text.data[stop:start].decode(errors="replace")
        if label := _LABEL.match(line):
            labels[label[1]] = label[2]
            first_set = 0
        elif legend := _LEGEND.match(line):
            legends[int(legend[1] or legend[2])] = legend[3]
        elif line.startswith("&") and width:
            first_set += width - 1
    return blocks


def _starts_line(text: Text, position: int) -> bool:
    return not text.data[text.data.rfind(b"\n", 0, position) + 1 : position].strip()


def _has_rows(text: Text, position: int) -> bool:
    """Tell whether another data set follows a "&", rather than the end or a repeated header."""
    for _, line in text.lines(text.line_end(position)):
        if _LABEL.match(line):
            return False
        if line.strip() and line.lstrip()[0] not in "#@&":
            return True
    return False


def _width(text: Text, start: int, stop: int) -> int:
    """Count the columns of the rows between two positions; 0 if there are none."""
    widths: Counter[int] = Counter()
    for position, line in islice(text.lines(start), 10_000):
        if position >= stop or widths.total() == 9:
            break
        if cells := WHITESPACE.split(line.partition("#")[0]):
            widths[len(cells)] += 1
    return widths.most_common(1)[0][0] if widths else 0


def _names(
    labels: dict[str, str], legends: dict[int, str], first: int, count: int, several: bool
) -> list[str]:
    """Name the abscissa and `count` data sets, from the set numbered `first` on."""
    if not count:
        return list(default_names(1))
    abscissa = labels.get("x") or "time"
    quantity = re.sub(r"\s*[(\[].*", "", labels.get("y", "")) or "x"
    numbered = several or count > 1
    names = [
        legends.get(n) or (f"{quantity}{n}" if numbered else quantity) for n in range(first, first + count)
    ]
    return ["time" if _TIME.search(abscissa) else abscissa, *names]
