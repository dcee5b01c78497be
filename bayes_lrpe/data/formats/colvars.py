"""The trajectory files of Colvars, in which a vector or a quaternion is written as "( a , b , c )"."""

import re
from itertools import pairwise

from bayes_lrpe.data.block import Block
from bayes_lrpe.data.formats.rows import parse_rows
from bayes_lrpe.data.formats.text import Text
from bayes_lrpe.support.errors import DataError

_HEADER = re.compile(rb"#\s*step\s")
_ROW = re.compile(rb"^[ \t]*\d+[ \t].*", re.MULTILINE)
_VALUE = re.compile(rb"\([^()]*\)|[^\s()]+")
_VECTOR = re.compile(rb"\( *[-+\d][^\s(),]* +, ")
_PUNCTUATION = bytes.maketrans(b"(,)", b"   ")


def recognises(text: Text) -> bool:
    """Tell whether `text` is in this format. Without vectors, only its name tells it from a table."""
    head = text.data[: 1 << 16].lstrip()
    named = text.label.lower().removesuffix(".gz").endswith(".colvars.traj")
    return bool(_HEADER.match(head) and (_VECTOR.search(head) or (named and b"," not in head)))


def read(text: Text) -> list[Block]:
    """Read one block per header. The components of the vector v become v[1], v[2] and so on."""
    headers = [at for at in text.find_all(b"#") if _HEADER.match(text.data, at)]
    blocks: list[Block] = []
    for header, stop in pairwise([*headers, len(text.data)]):
        start = text.line_end(header)
        labels = text.data[header + 1 : start].decode(errors="replace").split()
        body = text.data[start:stop]
        row = _ROW.search(body)
        if row is None:
            continue
        values = _VALUE.findall(row[0])
        if len(values) == len(labels):
            names = [name for pair in zip(labels, values, strict=True) for name in _components(*pair)]
        elif blocks and row.end() == len(body):  # The only row is cut short, as parsing it will say.
            names = blocks[-1].names
        else:
            raise DataError(
                f"{text.where(start + row.start())}: the header names {len(labels)} variables but this row "
                f"has {len(values)}. Mend the line."
            )
        if b"(" in body:
            body = body.translate(_PUNCTUATION)
        block = parse_rows(body, text.label, text.line_number(start), names)
        block.time = block.names[0]
        blocks.append(block)
    return blocks


def _components(label: str, value: bytes) -> list[str]:
    if not value.startswith(b"("):
        return [label]
    return [f"{label}[{number + 1}]" for number in range(value.count(b",") + 1)]
