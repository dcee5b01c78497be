"""GROMACS's .xvg files: a table with Grace commands, which start with "@", as its header."""

import re
from collections import Counter
from itertools import islice, pairwise

import numpy as np

from bayes_lrpe.data.block import Block
from bayes_lrpe.data.formats.rows import WHITESPACE, parse_rows, read_rows
from bayes_lrpe.data.formats.text import Text
from bayes_lrpe.data.trajectory import Column, default_names
from bayes_lrpe.support.errors import DataError

_COMMAND = re.compile(rb"^@\s*(title|xaxis|yaxis|type|s\d+|legend)\b", re.MULTILINE | re.IGNORECASE)
_LABEL = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"')
_LEGEND = re.compile(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"')
_TIME = re.compile(r"\b(time|frames?|steps?)\b|^t\b", re.IGNORECASE)
_DEGREES = re.compile(r"[^,]*\b(deg|degrees?)\b[^,]*", re.IGNORECASE)
_EIGENVECTOR = re.compile(r"vec \d+")
_SET_END = re.compile(rb"\n[ &]*\n")


def recognises(text: Text) -> bool:
    """Tell whether `text` is in this format. A file written with ``-xvg none`` has only its name."""
    head = text.data[: 1 << 16]
    named = text.label.lower().removesuffix(".gz").endswith(".xvg")
    has_sets = b"&" in text.data and b"\n&\n" in text.data
    return named or has_sets or (b"@" in head and bool(_COMMAND.search(head)))


def read(text: Text, wanted: list[Column] | None, block: int | None) -> list[Block]:
    """Read the file. Data sets with the same times are put side by side, unless `block` is to pick one."""
    marks = sorted(at for mark in (b"@", b"&") for at in text.find_all(mark) if _starts_line(text, at))
    headed = any(text.data[at] == ord("@") for at in marks)
    sets = _read_sets(text, marks)
    if not headed and _goes_back(sets) and (variables := _unlabelled_variables(text)):
        if block is not None or wanted == ["x"]:
            return [run for runs in variables for run in runs]
        if wanted is None:
            raise _ambiguous(variables)
        return _side_by_side(variables, [[name] for name in default_names(len(variables))])
    by_names: dict[tuple[str, ...], list[Block]] = {}
    for found in sets:
        by_names.setdefault(tuple(found.names[1:]), []).append(found)
    names = [name for names in by_names for name in names]
    variables = list(by_names.values())
    if block is None and len(variables) > 1 and len(set(names)) == len(names) and _share_times(variables):
        return _side_by_side(variables, [list(names) for names in by_names])
    return sets


def _goes_back(sets: list[Block]) -> bool:
    """Tell whether the times of sets with one variable ever return to an earlier one."""
    times = [found.columns[0] for found in sets if len(found.columns) == 2]
    return len(times) > 1 or any(own.dtype.kind in "fi" and (own[1:] < own[:-1]).any() for own in times)


def _unlabelled_variables(text: Text) -> list[list[Block]]:
    """Return the runs of each variable if, with no header, data sets go through the same times again.

    ``gmx anaeig -proj -xvg none`` writes one eigenvector after another, with a blank line after each
    run of each. Replicas of one variable would look the same.
    """
    ends = [0, *(end.end() for end in _SET_END.finditer(text.data)), len(text.data)]
    spans = [(start, stop) for start, stop in pairwise(ends) if _width(text, start, stop) == 2]
    if len(spans) < 2:
        return []
    sets = []
    for start, stop in spans:
        body = text.data[start:stop].replace(b"&", b"")
        sets.append(parse_rows(body, text.label, text.line_number(start), ["time", "x"]))
        sets[-1].time = "time"
    for runs in range(1, len(sets) // 2 + 1):
        variables = [sets[first : first + runs] for first in range(0, len(sets), runs)]
        if _share_times(variables):
            return variables
    return []


def _ambiguous(variables: list[list[Block]]) -> DataError:
    return DataError(
        f"{variables[1][0].where(0)}: the same times begin again, and with no header the file is ambiguous: "
        f"its data sets may be {len(variables)} variables, such as the eigenvectors of gmx anaeig -proj, or "
        f"runs of one variable. For variables, name them with columns=, from x0 to x{len(variables) - 1}. "
        "For runs, pass columns='x'. To read one set, pass block=."
    )


def _share_times(variables: list[list[Block]]) -> bool:
    """Tell whether every variable has the same runs, at the same times."""
    return all(
        len(runs) == len(variables[0])
        and all(
            len(run) and len(other) and np.array_equal(run.columns[0], other.columns[0])
            for run, other in zip(runs, variables[0], strict=True)
        )
        for runs in variables[1:]
    )


def _side_by_side(variables: list[list[Block]], names: list[list[str]]) -> list[Block]:
    """Return one block per run, with the columns of every variable."""
    blocks = []
    for parts in zip(*variables, strict=True):
        last = parts[-1]  # Of several graphs, only the last labels the abscissa.
        block = Block(
            last.label,
            [last.names[0], *(name for own in names for name in own)],
            [last.columns[0], *(column for part in parts for column in part.columns[1:])],
            lines=parts[0].lines,
            time=last.time,
            units=last.units,
            periods={name: period for part in parts for name, period in part.periods.items()},
        )
        blocks.append(block)
    return blocks


def _read_sets(text: Text, marks: list[int]) -> list[Block]:
    """Read one block per header, and per data set: a line with "&" ends a set."""
    labels: dict[str, str] = {}
    legends: dict[int, str] = {}
    blocks: list[Block] = []
    start = first_set = 0
    has_sets = any(text.data[at] == ord("&") and _has_rows(text, at) for at in marks)
    for stop in [*marks, len(text.data)]:
        if width := _width(text, start, stop):
            names = _names(labels, legends, first_set, width - 1, first_set > 0 or has_sets)
            block = read_rows(text, start, stop, names)
            if width > 1 and names[0] == "time":
                block.time = block.names[0]
                block.units = {block.time: labels.get("x", "").partition("(")[2].removesuffix(")")}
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
    # The sets in the graph of one eigenvector are its runs.
    numbered = count > 1 or (several and not _EIGENVECTOR.fullmatch(quantity))
    names = [
        legends.get(n) or (f"{quantity}{n}" if numbered else quantity) for n in range(first, first + count)
    ]
    return ["time" if _TIME.search(abscissa) else abscissa, *names]
