"""Oscilloscope files that count their samples, and give the time under "Start" and "Increment"."""

import re
from itertools import islice

import numpy as np

from bayes_lrpe.data.block import Block
from bayes_lrpe.data.formats.rows import NUMBER, Dialect, read_rows
from bayes_lrpe.data.formats.text import Text
from bayes_lrpe.support.errors import DataError

_HEADER = re.compile(rb'([,;\t]) *"?Start"? *\1 *"?Increment"?[,;\t "]*\n', re.IGNORECASE)


def recognises(text: Text) -> bool:
    """Tell whether `text` is in this format: the row below the header holds units, and is not data."""
    header = _HEADER.search(text.data, 0, 1 << 12)
    return header is not None and not re.match(rb'[\s"]*[-+.\d]', text.data[header.end() : header.end() + 99])


def read(text: Text, decimal: str | None) -> list[Block]:
    """Read the channels. The first column becomes the time since the first sample."""
    header = _HEADER.search(text.data)
    assert header is not None
    separator = header[1].decode()
    split = Dialect(separator).split
    lines = text.lines(text.data.rfind(b"\n", 0, header.start()) + 1)
    head = [(at, split(line)) for at, line in islice(lines, 50) if any(split(line))]
    if len(head) < 3:
        return []
    (_, labels), (position, settings), (start, first_row) = head[:3]
    count = [label.lower() for label in labels].index("start")
    increment = settings[count + 1] if len(settings) > count + 1 else ""
    step = float(increment.replace(",", ".")) if NUMBER.fullmatch(increment) else np.nan
    if not 0 < step < np.inf:
        raise DataError(
            f"{text.where(position)}: the time between samples should stand under 'Increment', but "
            f"{increment[:40]!r} is not a positive number."
        )
    has_commas = any("," in cell for _, cells in head[1:] for cell in cells)
    dialect = Dialect(separator, decimal or ("," if has_commas else "."))
    # Rows end with a separator, or with two if a spreadsheet has saved them.
    names = [*labels[:count], *("" for _ in first_row[count:])]
    stop = text.line_end(len(text.data.rstrip(b"\n " + header[1])))
    table = read_rows(text, start, stop, names, dialect)
    if not len(table):
        return []
    samples = table.numbers(table.names[0])
    if np.isnan(samples).all():
        samples = np.arange(len(table), dtype=np.float64)
    counted = not (samples[:1000] % 1 > 0).any()
    columns = [samples * step if counted else samples, *table.columns[1:count]]
    names = table.names[:count]
    return [Block(text.label, names, columns, table.lines, time=names[0], decimal=dialect.decimal)]
