"""Tell the thermo rows of a LAMMPS log from the lines that ``fix print`` and others write among them."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bayes_lrpe.data.block import Block, warn
from bayes_lrpe.data.formats.rows import parse_rows
from bayes_lrpe.support.errors import DataError

_COMMAND = re.compile(r"""\s*fix\s+(\S+)\s+\S+\s+print\s+\S+\s+(?:"(.+?)"|'(.+?)'|(\S+))(.*)""")
_VARIABLE = re.compile(r"\$\{[^}]*\}|\$\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)|\$\w")
_WARNING = re.compile(rb"\nWARNING[^\n]*")
_MESSAGE = re.compile(rb"\n *+(?!nan\b|inf\b)[A-Za-z][^\n]*")
_FIELD = re.compile(rb"\S+")
_STEP_WIDTH = 8  # LAMMPS aligns the step to the right, in a field at least this wide.
_FEW_DISORDERS = 2  # LAMMPS itself may write a step twice; more such steps come from another writer.
_HEAD = 1 << 14  # Bytes in which to compare layouts. Later strays show in the steps.


@dataclass(frozen=True)
class Printer:
    """A ``fix print`` that writes to the log, and the pattern of its lines."""

    name: str
    pattern: re.Pattern[bytes]


def find_printer(command: str) -> Printer | None:
    """Return the printer that a line of the input script defines, if it defines one."""
    match = _COMMAND.match(command)
    if match is None or re.search(r"\bscreen\s+(no|off|false|0)\b", match[5]):
        return None
    template = match[2] or match[3] or match[4]
    first, *literals = map(re.escape, _VARIABLE.split(template))
    # Only a variable with a width in its format, like $(x:%9.3f), brings spaces of its own.
    fields = [
        r" *\S+ *" if re.search(r":%[-+ ]*\d", name) else r"\S+" for name in _VARIABLE.findall(template)
    ]
    pattern = first + "".join(field + literal for field, literal in zip(fields, literals, strict=True))
    return Printer(match[1], re.compile(pattern.encode()))


def read_rows(body: bytes, label: str, line: int, names: list[str], printers: list[Printer]) -> Block:
    """Parse the thermo rows in `body`, which begins at the end of their header, on line `line`."""
    # With a step column, a row that is lost among the messages shows as a gap. Without one it would not.
    body = (_MESSAGE if "Step" in names else _WARNING).sub(b"\n", body)
    head = [row for row in body[:_HEAD].split(b"\n")[:-1] if row.strip()]
    # A stray line beyond the head shows only in the steps.
    may_print = any(is_printed(row, printers) for row in head) or (printers and "Step" not in names)
    if not may_print and len(set(map(_is_padded, head))) < 2:
        with suppress(DataError):
            block = parse_rows(body, label, line, names)
            if _first_disorder(block, 0 if printers else _FEW_DISORDERS) is None:
                return block

    *lines, unfinished = body.split(b"\n")
    filled = {number: row for number, row in enumerate(lines) if row.strip()}
    rows = _thermo_rows(filled, names, printers)
    table = b"\n".join([*(rows.get(number, b"") for number in range(len(lines))), unfinished])
    block = parse_rows(table, label, line, names)
    strays = [number for number in filled if number not in rows]
    if (row := _first_disorder(block, _FEW_DISORDERS)) is not None:
        raise _inseparable(block.where(row), printers)
    if len(rows) > 2 and not strays and all(is_printed(row, printers) for row in rows.values()):
        raise _inseparable(block.where(0), printers)
    numeric = [number for number in strays if not filled[number].lstrip()[:1].isalpha()]
    if numeric and not printers:
        warn(
            f"{label}, line {line + numeric[0]}: this is not laid out as a thermo row, and is left out "
            f"({len(numeric)} in all). Such lines come from fix print, or from another fix that reports."
        )
    return block


def _thermo_rows(lines: dict[int, bytes], names: list[str], printers: list[Printer]) -> dict[int, bytes]:
    """Keep the lines that pass each test that this log allows."""
    if "Step" in names:
        at = names.index("Step")
        split = ((number, line.split()) for number, line in lines.items())
        whole = {n: lines[n] for n, cells in split if len(cells) == len(names) and cells[at].isdigit()}
        lines = whole or lines
    lines = {n: line for n, line in lines.items() if not is_printed(line, printers)} or lines
    padded = [line for line in lines.values() if _is_padded(line) and len(line.split()) == len(names)]
    if not padded:
        return lines
    # A run begins and ends with a thermo row. One whose numbers fill their fields has no padding left.
    first, last = _field_ends(padded[0]), _field_ends(padded[-1])
    lines = {n: line for n, line in lines.items() if _is_padded(line) or _field_ends(line) == first}
    if names[0] == "Step" and first[0] == last[0] >= _STEP_WIDTH:
        lines = {n: line for n, line in lines.items() if _field_ends(line)[0] == first[0]}
    return lines


def is_printed(line: bytes, printers: list[Printer]) -> bool:
    """Tell whether one of the printers could have written a line."""
    return any(printer.pattern.fullmatch(line) for printer in printers)


def _is_padded(line: bytes) -> bool:
    """Tell whether a line of numbers has more spaces than it needs, as LAMMPS's own columns do."""
    is_message = line[:1].isalpha() and not line.startswith((b"nan", b"inf"))
    return not is_message and (b"  " in line or line.startswith(b" ") or line.endswith(b" "))


def _field_ends(line: bytes) -> list[int]:
    return [field.end() for field in _FIELD.finditer(line)]


def _first_disorder(block: Block, allowed: int) -> int | None:
    """Return the first row whose step shows that the rows have more than one writer."""
    if "Step" not in block or not len(block):
        return None
    steps = block.numbers("Step")
    if (broken := steps != np.rint(steps)).any():
        return int(broken.argmax())
    rows = np.flatnonzero(steps[1:] <= steps[:-1]) + 1
    differs = np.any([column[rows] != column[rows - 1] for column in block.columns], axis=0)
    return int(rows[differs][0]) if differs.sum() > allowed else None


def _inseparable(where: str, printers: list[Printer]) -> DataError:
    writer = f"fix print ({printers[0].name})" if printers else "another writer, such as fix print,"
    return DataError(
        f"{where}: lines from {writer} are mixed with the thermo rows, and look too like them to be told "
        "apart. Give that fix a file of its own and 'screen no', or delete its lines from the log."
    )
