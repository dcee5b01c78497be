"""LAMMPS logs: the thermodynamic output of each run, in any of its three styles."""

import re
from itertools import islice

from bayes_lrpe.data.block import Block
from bayes_lrpe.data.formats.lammps_fix import yaml_as_table
from bayes_lrpe.data.formats.lammps_strays import Printer, find_printer, is_printed, read_rows
from bayes_lrpe.data.formats.rows import NUMBER, parse_rows
from bayes_lrpe.data.formats.text import Text
from bayes_lrpe.support.errors import DataError

_SIGNS = (b"Per MPI rank memory", b"Memory usage per processor", b"\nLoop time of ")
_MEMORY = re.compile(r"Per MPI rank memory|Memory usage per processor")
_HEADER = re.compile(r"\s*Step(\s+[A-Za-z]\S*)+\s*")
_END = re.compile(rb"\n(?:Loop time of |ERROR|LAMMPS \(|Per MPI rank memory|Memory usage per processor)")
_FIRST_LINE = re.compile(r"\s*(?!WARNING)(---|[A-Za-z])")
_PAIRS = re.compile(rb"(\S+) *= *(\S+)")
_MULTI_STEP = re.compile(rb"^-+ Step +(\d+) -.*$", re.MULTILINE)
_TIMESTEP = re.compile(r"\s*timestep\s+([-+.\deE]+)\s*(#|$)")
_NEW_CONDITIONS = re.compile(r"\s*(unfix|velocity|fix\s+\S+\s+\S+\s+(?!ave/|print))\b")


def recognises(text: Text) -> bool:
    """Tell whether `text` is in this format."""
    head = text.data[: 1 << 18]
    return head.startswith((b"LAMMPS (", b"ITEM: ")) or any(sign in head for sign in _SIGNS)


def read(text: Text) -> list[Block]:
    """Read one block per ``run`` of a log. Minimisations are not dynamics, and are left out."""
    if text.data.startswith(b"ITEM: "):
        raise DataError(
            f"{text.label}: this is a LAMMPS dump of atoms. Compute the quantity to fit from it first, for "
            "example with MDAnalysis, or write that quantity with fix print."
        )
    blocks: list[Block] = []
    printers: list[Printer] = []
    timestep: str | None = None
    caution: str | None = None
    position, expected, minimising = 0, False, False
    while position < len(text.data):
        line = next(text.lines(position))[1]
        if _HEADER.fullmatch(line) or (expected and _FIRST_LINE.match(line)):
            end = _END.search(text.data, position)
            stop = end.start() + 1 if end else len(text.data)
            after = [line for _, line in islice(text.lines(stop), 8)]
            if not minimising and "Minimization stats:" not in after:
                block = _read_thermo(text, position, stop, printers)
                block.timestep, block.caution, caution = timestep, caution, None
                blocks.append(block)
            position, expected, minimising = stop, False, False
            continue
        expected = expected or bool(_MEMORY.match(line))
        minimising = minimising or line.split()[:1] == ["minimize"]
        printers = _printers_after(line, printers)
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


def _printers_after(command: str, printers: list[Printer]) -> list[Printer]:
    """Return the printers that are active after one more line of the input script."""
    words = command.split()
    if words[:1] == ["clear"] or command.startswith("LAMMPS ("):
        return []
    if len(words) < 2 or words[0] not in ("fix", "unfix"):
        return printers
    others = [printer for printer in printers if printer.name != words[1]]
    return [*others, new] if (new := find_printer(command)) else others


def _read_thermo(text: Text, start: int, stop: int, printers: list[Printer]) -> Block:
    body, line = text.data[start:stop], text.line_number(start)
    is_table = False
    if _MULTI_STEP.match(body):
        names, body = _from_multi(body, printers)
    elif body.startswith(b"---\n"):
        names, body = yaml_as_table(body)
    else:
        header = body[: body.find(b"\n")]
        names, body, is_table = header.decode(errors="replace").split(), body[len(header) :], True
    if not names:
        raise DataError(f"{text.where(start)}: the thermodynamic output has no column names.")
    if is_table:
        block = read_rows(body, text.label, line, names, printers)
    else:
        block = parse_rows(body, text.label, line, names)
    block.time = "Step" if "Step" in block and "Time" not in block else None
    return block


def _from_multi(body: bytes, printers: list[Printer]) -> tuple[list[str], bytes]:
    """Rewrite ``thermo_style multi`` as a table, with each record on the line where it starts."""
    _, *parts = _MULTI_STEP.split(body)
    keys: list[bytes] = []
    rows = []
    for step, record in zip(parts[::2], parts[1::2], strict=True):
        whole_lines = [line for line in record.split(b"\n")[:-1] if not line.startswith(b"WARNING")]
        pairs = _PAIRS.findall(b"\n".join(whole_lines))
        if not keys:
            own = [line for line in whole_lines if not is_printed(line, printers)]
            keys = list(dict.fromkeys([b"Step", *(key for key, _ in _PAIRS.findall(b"\n".join(own)))]))
        values = {**dict(reversed(pairs)), b"Step": step}  # Stray lines come after a record's own.
        rows.append(b" ".join([values[key] for key in keys if key in values]) + b"\n" * record.count(b"\n"))
    return [key.decode(errors="replace") for key in keys], b"".join(rows)
