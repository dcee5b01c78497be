"""CSV and other text tables, as people and spreadsheets save them."""

import re
from collections import Counter
from itertools import pairwise

from bayes_lrpe.data.block import DATE_LIKE, MISSING, Block, check_width
from bayes_lrpe.data.clock import time_kind
from bayes_lrpe.data.formats.rows import COMMENT, NUMBER, WHITESPACE, Dialect, read_rows
from bayes_lrpe.data.formats.text import Text, join_quoted_lines
from bayes_lrpe.data.trajectory import default_names
from bayes_lrpe.support.errors import DataError

_HEAD_LINES = 300
_SAMPLE_LINES = 60
_COMMENT = re.compile(rf"\s*(?:{COMMENT}|%|//)[#%!\s]*")
_UNIT = re.compile(r"[(\[].*[)\]]|-?|[fpnuµμmck]?(s|m|V|A|N|g|Hz|Pa|K|J|rad)(/\w+)?|sec|deg|°C?|%|units?")
_NOT_A_NAME = re.compile(r"(\w+ )?[-+]?\d+[.,]\d{2,}\S*|#[A-Z/0]+[!?]")
_LAMMPS_TITLE = re.compile(r"# (Fix print output|Time-averaged data) for fix")

Line = tuple[int, str]


def read(text: Text, decimal: str | None) -> list[Block]:
    """Read a table. A header that comes again starts a new block."""
    text = join_quoted_lines(text)
    head = _head(text)
    sample = [line for _, line in head if _may_be_data(line)][-_SAMPLE_LINES:]
    if not sample:
        raise DataError(f"{text.label}: there are no rows of numbers.")
    check_width(max(map(sample[-1].count, ",;\t")) // 2, text.label)
    separator = _separator(sample, head, decimal, text.label)
    rows = _typical_rows(sample, Dialect(separator))
    check_width(len(rows[0]), text.label)
    dialect = Dialect(separator, decimal or _decimal_mark(rows, separator, text.label))
    header, start, names = _find_header(text, head, rows, dialect)

    marks = [header[1]] if header else []
    marks += [line for position, line in head if position < start and _LAMMPS_TITLE.match(line)]
    repeats = _repeats(text, marks[0], start) if marks else []
    preamble = {line for position, line in head if position < start}
    aliases = _aliases(head, header, start, dialect, len(names))
    blocks = []
    for begin, stop in pairwise([start, *repeats, len(text.data)]):
        begin = next((at for at, line in text.lines(begin) if line not in preamble or at >= stop), stop)
        block = read_rows(text, begin, stop, [names[0] or "index", *names[1:]], dialect)
        if not names[0]:
            block.index = block.names[0]
        block.aliases = {alias: block.names[position] for alias, position in aliases.items()}
        blocks.append(block)
    return blocks


def _aliases(
    head: list[Line], header: Line | None, start: int, dialect: Dialect, width: int
) -> dict[str, int]:
    """Return the column of each name in the other rows of a header, as TrackMate writes several."""
    rows = [dialect.split(line) for at, line in head if at < start and (at, line) != header]
    rows = [cells for cells in rows if len(cells) == width and not _COMMENT.match(cells[0])]
    return {name: n for cells in rows for n, name in enumerate(cells) if name and cells.count(name) == 1}


def _repeats(text: Text, line: str, start: int) -> list[int]:
    """Return the positions after `start` at which `line` comes again."""
    # Looking for one byte is much faster, and settles it for a table that holds only numbers.
    if any(text.data.find(byte, start) < 0 for byte in line.encode()):
        return []
    return [found + 1 for found in text.find_all(f"\n{line}\n".encode(), start)]


def _head(text: Text) -> list[Line]:
    """Return enough of the first lines to get past any titles."""
    head = []
    count = size = 0
    for position, line in text.lines():
        head.append((position, line))
        if _may_be_data(line):
            count, size = count + 1, size + len(line)
            if count >= _HEAD_LINES or (count >= 5 and size > 1 << 17):
                break
    return head


def _may_be_data(line: str) -> bool:
    return bool(re.search(r"\d", line)) and not _COMMENT.match(line)


def _is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or DATE_LIKE.match(cell))


def _typical_rows(sample: list[str], dialect: Dialect) -> list[list[str]]:
    """Split the lines, and keep those of the most common width, preferring lines that hold values."""
    rows = [dialect.split(line if dialect.separator else line.split(" #")[0]) for line in sample]
    rows = [cells for cells in rows if any(map(_is_value, cells))] or rows
    width = Counter(map(len, rows)).most_common(1)[0][0]
    return [cells for cells in rows if len(cells) == width]


def _share_of_values(rows: list[list[str]]) -> float:
    cells = [cell for row in rows for cell in row if cell not in MISSING]
    return sum(map(_is_value, cells)) / max(1, len(cells))


def _separator(sample: list[str], head: list[Line], decimal: str | None, label: str) -> str | None:
    spaced = _typical_rows(sample, WHITESPACE)
    for separator in "\t;,|":
        if sum(separator in line for line in sample) <= len(sample) / 3:
            continue
        rows = _typical_rows(sample, Dialect(separator))
        share = _share_of_values(rows)
        if len(rows[0]) < 2 or not share:
            continue
        if separator == "\t":
            # Tabs that only align the columns vary in number, or are mixed with spaces.
            aligned = len(spaced) > len(rows) and len(rows) < 0.9 * len(sample) and len(spaced) == len(sample)
            if aligned or _share_of_values(spaced) > share + 0.2:
                continue
        if separator == ",":
            if len(spaced[0]) > 1 and _share_of_values(spaced) > share:
                continue
            if all(re.fullmatch(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*", line) for line in sample[1:]):
                return _one_or_two_columns(sample, head, decimal, label)
        return separator
    return None


def _one_or_two_columns(sample: list[str], head: list[Line], decimal: str | None, label: str) -> str | None:
    """Tell whether lines like 12,5 are one number or two."""
    if decimal is not None:
        return None if decimal == "," else ","
    words = [line for _, line in head if re.search(r"[^\W\deE]|^\D*[eE]", line) and line not in sample[1:]]
    if words and "," in words[-1]:
        return ","
    if any(re.search(r",0\d|^\s*-0,", line) for line in sample):
        return None
    raise DataError(
        f"{label}: a line like {sample[-1]!r} is ambiguous: one number with a decimal comma, or two whole "
        "numbers. Pass decimal=',' for the first or decimal='.' for the second."
    )


def _decimal_mark(rows: list[list[str]], separator: str | None, label: str) -> str:
    numbers = [cell for row in rows for cell in row if NUMBER.fullmatch(cell)]
    commas = [cell for cell in numbers if "," in cell]
    if len(commas) <= sum("." in cell for cell in numbers):
        return "."
    if separator != ";" and all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
        raise DataError(
            f"{label}: the comma in {commas[0]!r} is ambiguous. Pass decimal=',' if it is a decimal comma; "
            "if it separates thousands, save the numbers without it."
        )
    return ","


def _find_header(
    text: Text, head: list[Line], rows: list[list[str]], dialect: Dialect
) -> tuple[Line | None, int, list[str]]:
    """Return the header line if there is one, the position of the first row, and the names."""
    width = len(rows[0])
    typed = [n for n in range(width) if 2 * sum(_is_value(row[n]) for row in rows) >= _filled(rows, n) > 0]
    if not typed:
        raise DataError(
            f"{text.label}: found no column of numbers in lines like {' '.join(rows[-1])[:60]!r}. Separate "
            "plain numbers with commas, semicolons, tabs or spaces."
        )
    above: list[Line] = []
    for position, line in head:
        cells = (
            [] if _COMMENT.match(line) else dialect.split(line if dialect.separator else line.split(" #")[0])
        )
        if len(cells) == width and _is_row([cells[n] for n in typed]):
            if not above and _counts_columns(cells, rows):
                return (position, line), text.line_end(position), [cell and f"x{cell}" for cell in cells]
            break
        if line.strip(' \t,;|"-=') and not _LAMMPS_TITLE.match(line):
            above.append((position, line))
    else:
        position = next(at for at, line in head if _may_be_data(line))
    start = position

    # Damaged rows just above the first sound one are data too: parsing them names the fault.
    while above and _is_damaged_row(above[-1][1], dialect, typed, width):
        start = above.pop()[0]
    quoted_labels = dialect.separator in (None, "\t") and line.startswith('"')
    padded = typed[-1] > 0
    candidates = [
        (at, names) for at in above if (names := _as_names(at[1], dialect, width, quoted_labels, padded))
    ]
    plain = [at for at in above if not _COMMENT.match(at[1])]
    if plain and all(at[0] < plain[-1][0] for at, _ in candidates):
        _check_title(text, plain[-1], dialect, width)
    if not candidates:
        return None, start, list(default_names(width))
    for header, names in reversed(candidates):
        if any(time_kind(name) not in (None, "T") for name in names) and (header in plain or not plain):
            return header, start, names
    candidates = [candidate for candidate in candidates if candidate[0] in plain] or candidates
    if len(candidates) > 1 and all(map(_UNIT.fullmatch, candidates[-1][1])):
        candidates.pop()
    return candidates[-1][0], start, candidates[-1][1]


def _filled(rows: list[list[str]], column: int) -> int:
    return sum(row[column] not in MISSING for row in rows)


def _is_row(cells: list[str]) -> bool:
    return any(cells) and all(cell in MISSING or _is_value(cell) for cell in cells)


def _is_damaged_row(line: str, dialect: Dialect, typed: list[int], width: int) -> bool:
    cells = [] if _COMMENT.match(line) else dialect.split(line)
    if len(cells) == width:
        if any(map(time_kind, cells)):
            return False
        cells = [cells[n] for n in typed]
        if any(map(_NOT_A_NAME.fullmatch, cells)):
            return True
    return bool(cells) and (_is_value(cells[0]) or 2 * sum(map(_is_value, cells)) > len(cells))


def _counts_columns(cells: list[str], rows: list[list[str]]) -> bool:
    """Recognise the header 0, 1, 2, ... that pandas writes for columns without names."""
    labels = cells[1:] if cells[0] == "" else cells
    fractions = all(not cell.lstrip("-").isdigit() for row in rows[-3:] for cell in row[-len(labels) :])
    return labels == list(map(str, range(len(labels)))) and (cells[0] == "" or len(labels) > 2) and fractions


def _as_names(line: str, dialect: Dialect, width: int, quoted_labels: bool, padded: bool) -> list[str] | None:
    """Split a line into one name per column, if it can be."""
    comment = _COMMENT.match(line)
    line = line[comment.end() :] if comment else line
    with_units = re.findall(r"\S+(?: +[(\[][^)\]]*[)\]])?", line)
    splits = [dialect.split(line), with_units, re.split(r"\s{2,}|\t", line.strip()), Dialect(",").split(line)]
    if dialect.separator:
        own = splits[0]
        splits = [own, *(splits[1:] if comment or dialect.separator == "\t" else ())]
        if len(own) > 1 and len(own) == width - 1 and not quoted_labels:
            splits = [own]
    elif "," in line:
        splits.insert(0, splits.pop())
    if quoted_labels:  # R writes no name for its column of row labels.
        splits.append(["", *splits[0]])
    for names in splits:
        if padded and not any(names[1:]):
            continue  # A spreadsheet pads a title with separators.
        if len(names) == width and not all(_is_value(name) or not name for name in names):
            return None if comment and any(name.endswith((":", "=")) for name in names) else names
    return None


def _check_title(text: Text, line: Line, dialect: Dialect, width: int) -> None:
    """Refuse a line above the rows that is plainly a header, but does not fit them."""
    cells = dialect.split(line[1])
    if len(cells) > 1 and (dialect.separator or time_kind(cells[0])) and all(cells[:2]):
        raise DataError(
            f"{text.where(line[0])}: the header has {len(cells)} names but the rows have {width} values. "
            "Give each column a name, and put quotes around cells that hold the separator."
        )
