"""LAMMPS logs, and the vector mode of ``fix ave/time``. Its other ``fix`` output is a plain table."""

import re
from itertools import islice

import numpy as np

from bayes_lrpe.data.block import Block, check_width
from bayes_lrpe.data.formats.rows import NUMBER, parse_rows
from bayes_lrpe.data.formats.text import Text
from bayes_lrpe.support.errors import DataError

_SIGNS = (b"Per MPI rank memory", b"Memory usage per processor", b"\nLoop time of ")
_VECTOR_HEADER = b"# TimeStep Number-of-rows"
_MEMORY = re.compile(r"Per MPI rank memory|Memory usage per processor")
_HEADER = re.compile(r"\s*Step(\s+[A-Za-z]\S*)+\s*")
_END = re.compile(rb"\n(?:Loop time of |ERROR|LAMMPS \(|Per MPI rank memory|Memory usage per processor)")
_WARNING = re.compile(rb"\nWARNING[^\n]*")
_MESSAGE = re.compile(rb"\n *(?!nan\b|inf\b)[A-Za-z][^\n]*")
_MULTI_STEP = re.compile(rb"^-+ Step +(\d+) -.*$", re.MULTILINE)
_TIMESTEP = re.compile(r"\s*timestep\s+([-+.\deE]+)\s*(#|$)")
_NEW_CONDITIONS = re.compile(r"\s*(unfix|velocity|fix\s+\S+\s+\S+\s+(?!ave/|print))\b")


def recognises(text: Text) -> bool:
    """Tell whether `text` is in this format."""
    head = text.data[: 1 << 18]
    return head.startswith((b"LAMMPS (", b"ITEM: ")) or any(
        sign in head for sign in (*_SIGNS, _VECTOR_HEADER)
    )


def read(text: Text) -> list[Block]:
    """Read one block per ``run`` of a log. Minimisations are not dynamics, and are left out."""
    if text.data.startswith(b"ITEM: "):
        raise DataError(
            f"{text.label}: this is a LAMMPS dump of atoms. Compute the quantity to fit from it first, for "
            "example with MDAnalysis, or write that quantity with fix print."
        )
    if _VECTOR_HEADER in text.data[: 1 << 18]:
        return [_read_vectors(text)]
    blocks: list[Block] = []
    timestep, caution = "", ""
    position, expected, minimising = 0, False, False
    while position < len(text.data):
        line = next(text.lines(position))[1]
        if _HEADER.fullmatch(line) or (expected and line.strip() and not line.startswith("WARNING")):
            end = _END.search(text.data, position)
            stop = end.start() + 1 if end else len(text.data)
            after = [line for _, line in islice(text.lines(stop), 8)]
            if not minimising and "Minimization stats:" not in after:
                block = _read_thermo(text, position, stop)
                block.timestep, block.caution, caution = timestep, caution, ""
                blocks.append(block)
            position, expected, minimising = stop, False, False
            continue
        expected = expected or bool(_MEMORY.match(line))
        minimising = minimising or line.split()[:1] == ["minimize"]
        if (step := _TIMESTEP.match(line)) and NUMBER.fullmatch(step[1]):
            timestep = repr(float(step[1]))
        elif _NEW_CONDITIONS.match(line) and not caution:
            caution = (
                f"{text.where(position)}: {line.strip()[:60]!r} changes the dynamics between runs that are "
                "read together. To read only the last run, pass block=-1."
            )
        position = text.line_end(position)
    if not blocks:
        raise DataError(f"{text.label}: this LAMMPS log has no thermodynamic output from a run.")
    return blocks


def _read_thermo(text: Text, start: int, stop: int) -> Block:
    body, line = text.data[start:stop], text.line_number(start)
    if _MULTI_STEP.match(body):
        names, body = _from_multi(body)
    elif body.startswith(b"---\n"):
        names, body = _from_yaml(body)
    else:
        header = body[: body.find(b"\n")]
        names, body = header.decode(errors="replace").split(), body[len(header) :]
    # With a step column, a row that is lost among the messages shows as a gap. Without one it would not.
    body = (_MESSAGE if "Step" in names else _WARNING).sub(b"\n", body)
    if not names:
        raise DataError(f"{text.where(start)}: the thermodynamic output has no column names.")
    block = parse_rows(body, text.label, line, names)
    block.time = "Step" if "Step" in block and "Time" not in block else None
    return block


def _from_multi(body: bytes) -> tuple[list[str], bytes]:
    """Rewrite ``thermo_style multi`` as a table, with each record on the line where it starts."""
    _, *parts = _MULTI_STEP.split(body)
    names: list[str] = []
    rows = []
    for step, record in zip(parts[::2], parts[1::2], strict=True):
        whole_lines = _WARNING.sub(b"\n", record[: record.rfind(b"\n") + 1])
        pairs = re.findall(rb"(\S+) *= *(\S+)", whole_lines)
        names = names or ["Step", *(name.decode(errors="replace") for name, _ in pairs)]
        rows.append(b" ".join([step, *(value for _, value in pairs)]) + b"\n" * record.count(b"\n"))
    return names, b"".join(rows)


def _from_yaml(body: bytes) -> tuple[list[str], bytes]:
    """Rewrite ``thermo_style yaml`` as a table, line for line."""
    keywords = re.search(rb"keywords: \[(.*)\]", body)
    names = re.findall(r"[^\s,']+", keywords[1].decode(errors="replace")) if keywords else []
    body = re.sub(rb"(?m)^(---|\.\.\.|keywords:.*|data:)$|^  - \[|\]$", b"", body)
    return names, body.replace(b",", b" ")


def _read_vectors(text: Text) -> Block:
    """Read ``fix ave/time ... mode vector``. Row i of the value v becomes the column "v[i]"."""
    lines = text.lines(text.line_end(text.data.find(_VECTOR_HEADER)))
    values = next(lines, (0, ""))[1].split()[2:]
    records = ((at, line) for at, line in lines if line.strip() and not line.startswith("#"))
    names: list[str] = []
    rows, numbers = [], []
    for position, line in records:
        head = line.split()
        count = int(head[1]) if len(head) == 2 and head[1].isdecimal() else 0
        check_width(count * len(values), text.where(position))
        names = names or ["TimeStep", *(f"{value}[{row + 1}]" for row in range(count) for value in values)]
        group = [line.split() for _, line in islice(records, count)]
        if len(group) == count and [cells[0] for cells in group] != [str(row + 1) for row in range(count)]:
            raise DataError(f"{text.where(position)}: this step is not followed by rows 1 to {count}.")
        rows.append(" ".join([head[0], *(cell for cells in group for cell in cells[1:])]))
        numbers.append(text.line_number(position))
    if not rows:
        return Block(text.label, names, [])
    ends = [*np.diff(numbers).tolist(), int(text.data.endswith(b"\n"))]
    body = "".join(row + "\n" * count for row, count in zip(rows, ends, strict=True))
    return parse_rows(body.encode(), text.label, numbers[0], names)
