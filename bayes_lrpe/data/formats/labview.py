"""LabVIEW measurement files (.lvm): segments of rows, each under a header of tagged lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

import numpy as np

from bayes_lrpe.data.block import Block
from bayes_lrpe.data.formats.rows import NUMBER, Dialect, parse_rows
from bayes_lrpe.data.formats.text import Text
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

_TIME = "X_Value"
_SEPARATOR = re.compile(rb'\n"?Separator"?([^\w\n])|LabVIEW Measurement"?([\t,;])')
_TAGGED_LINE = re.compile(rb'\n("?(?!NaN|Inf)[A-Za-z*][^\n]*)')
_SPECIAL = re.compile(rb"\*\*\*Start_Special\*\*\*.*?\*\*\*End_Special\*\*\*", re.DOTALL)
_ROUNDING = 5e-7  # Delta_X is written with six decimals,
_RELATIVE_ROUNDING = 5e-3  # and with an exponent where fewer than three digits would be left.

Tags = dict[str, list[str]]


@dataclass
class _Channel:
    """One signal in one segment. `step` is its Delta_X, and `stamp` the second at which it began."""

    name: str
    values: Array
    times: Array
    step: float
    stamp: float
    has_own_times: bool


def recognises(text: Text) -> bool:
    """Tell whether `text` is in this format."""
    return b"LabVIEW Measurement" in text.data[:200] and b"***End_of_Header***" in text.data[: 1 << 16]


def read(text: Text, decimal: str | None) -> list[Block]:
    """Read one block for each stretch of segments, and for each set of channels that share their times."""
    signals: dict[str, list[_Channel]] = {}
    segments = []
    for tags, table in _segments(text, decimal):
        channels = _channels(table, tags)
        segments.append((table, channels))
        for channel in channels:
            signals.setdefault(channel.name, []).append(channel)
    for parts in signals.values():
        _refine_step(parts)
        _follow_stamps(parts)

    stretches: list[list[Block]] = []
    latest: dict[tuple[str, ...], list[Block]] = {}
    for table, channels in segments:
        for block in _by_times(table, channels):
            stretch = latest.get(tuple(block.names))
            if stretch is None or not block[_TIME][0] > stretch[-1][_TIME][-1]:
                stretch = latest[tuple(block.names)] = []
                stretches.append(stretch)
            stretch.append(block)
    return [_joined(stretch) for stretch in stretches]


def _segments(text: Text, decimal: str | None) -> Iterator[tuple[Tags, Block]]:
    """Yield each stretch of rows, with the tags that are in force there."""
    found = _SEPARATOR.search(text.data, 0, 1 << 16)
    separator = (found[1] or found[2]).decode() if found else "\t"
    split = Dialect(separator).split
    text = Text(_SPECIAL.sub(lambda special: b"\n" * special[0].count(b"\n"), text.data), text.label)
    tags: Tags = {}
    blank = f"\n {separator}".encode()
    tagged = list(_TAGGED_LINE.finditer(text.data))
    for line, stop in zip(tagged, [*(line.start() + 1 for line in tagged[1:]), len(text.data)], strict=True):
        cells = split(line[1].decode(errors="replace"))
        tags = {**tags, cells[0]: cells}
        start = text.line_end(line.end(1))
        body = text.data[start:stop]
        end = len(body.rstrip(blank))
        if not end:
            continue
        if cells[0] not in (_TIME, "***End_of_Header***"):
            if _TIME in tags:
                raise DataError(
                    f"{text.where(line.start(1))}: {cells[0][:40]!r} is not a row. Mend the line."
                )
            continue  # A description that runs over several lines.
        body = body[: body.find(b"\n", end) + 1 or None]
        rows = [split(row) for row in body[: 1 << 14].decode(errors="replace").split("\n")]
        names = _names(tags, next((row for row in rows if any(row)), []))
        has_commas = any("," in cell for row in rows for cell in row[: len(names)])
        dialect = Dialect(separator, decimal or ("," if has_commas else "."))
        body = _without_comments(body, len(names), separator)
        if len(table := parse_rows(body, text.label, text.line_number(start), names, dialect)):
            yield tags, table


def _names(tags: Tags, first_row: list[str]) -> list[str]:
    if _TIME not in tags:
        return [_TIME, *("" for _ in first_row[1:])]
    names = list(tags[_TIME])
    while names[-1].lower() in ("", "comment"):
        names.pop()
    return names


def _without_comments(body: bytes, width: int, separator: str) -> bytes:
    """Cut off the last column, which a row has only if it holds a comment."""
    mark = separator.encode()
    if body.count(mark) == (width - 1) * (body.count(b"\n") + (not body.endswith(b"\n"))):
        return body
    return b"\n".join(mark.join(row.split(mark)[:width]) for row in body.split(b"\n"))


def _channels(table: Block, tags: Tags) -> list[_Channel]:
    """Pair each signal with the X column to its left or, if that is empty, with X0 and Delta_X."""
    labels = _names(tags, table.names)
    channels = []
    for position, name in enumerate(table.names):
        if labels[position] == _TIME:
            axis, times = position, table.numbers(name)
            continue
        dimension = _entry(tags, "X_Dimension", position, axis)
        if dimension.lower() == "frequency":
            raise DataError(f"{table.where(0)}: {name!r} is a spectrum. Save the signal against time.")
        step = _number(_entry(tags, "Delta_X", position, axis))
        channel = _Channel(name, table[name], times, step, _stamp(tags, position, axis), True)
        if np.isnan(times).all():
            if not 0 < step < np.inf:
                raise DataError(
                    f"{table.where(0)}: the X column is empty, and no Delta_X gives the time between the "
                    f"rows of {name!r}. Mend the header, or delete it and pass dt."
                )
            origin = np.nan_to_num(_number(_entry(tags, "X0", position, axis)))
            channel.times, channel.has_own_times = origin + step * np.arange(len(table)), False
        channels.append(channel)
    return channels


def _entry(tags: Tags, tag: str, position: int, axis: int) -> str:
    """Return a tag's value for a channel. It stands in the channel's column, or else in an earlier one."""
    cells = tags.get(tag, [])[: position + 1]
    return next((cell for cell in reversed(cells[max(axis, 1) :]) if cell), "")


def _number(cell: str) -> float:
    return float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else np.nan


def _stamp(tags: Tags, position: int, axis: int) -> float:
    date, time = (_entry(tags, tag, position, axis) for tag in ("Date", "Time"))
    whole, _, fraction = time.replace(",", ".").partition(".")
    try:
        since = datetime.strptime(f"{date} {whole}", "%Y/%m/%d %H:%M:%S") - datetime(2000, 1, 1)
        return since.total_seconds() + float(f"0.{fraction}")
    except ValueError:
        return np.nan


def _refine_step(parts: list[_Channel]) -> None:
    """Undo the rounding of Delta_X, where the starts of the segments give it with more digits."""
    step = parts[0].step
    if any(part.has_own_times or part.step != step for part in parts):
        return
    spans = [
        (after.times[0] - before.times[0] or after.stamp - before.stamp) / len(before.times)
        for before, after in pairwise(parts)
    ]
    close = [span for span in spans if abs(span - step) <= min(_ROUNDING, _RELATIVE_ROUNDING * step)]
    # One span alone may hold a lost sample as well as a rounded step.
    if len(close) > max(1, len(spans) / 2):
        for part in parts:
            part.step = float(np.median(close))
            part.times = part.times[0] + part.step * np.arange(len(part.times))


def _follow_stamps(parts: list[_Channel]) -> None:
    """Carry the time on into a segment that counts from zero again, if its stamp shows no pause."""
    for before, after in pairwise(parts):
        duration = len(before.times) * before.step
        restarts = after.times[0] <= before.times[0]
        if restarts and abs(after.stamp - before.stamp - duration) < before.step / 2:
            after.times = after.times - after.times[0] + before.times[0] + duration


def _by_times(table: Block, channels: list[_Channel]) -> Iterator[Block]:
    """Yield one block for each set of channels that were sampled at the same times."""
    groups: dict[bytes, list[_Channel]] = {}
    for channel in channels:
        groups.setdefault(channel.times.tobytes(), []).append(channel)
    for group in groups.values():
        names = [_TIME, *(channel.name for channel in group)]
        columns = [group[0].times, *(channel.values for channel in group)]
        yield Block(table.label, names, columns, table.lines, time=_TIME, decimal=table.decimal)


def _joined(blocks: list[Block]) -> Block:
    first = blocks[0]
    if len(blocks) > 1:
        first.columns = [np.concatenate([block[name] for block in blocks]) for name in first.names]
        first.lines = np.concatenate([np.asarray(block.lines) for block in blocks])
    return first
