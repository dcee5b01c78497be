"""The property files of i-PI, with one header line for each property."""

import re
from itertools import pairwise

from bayes_lrpe.data.block import Block, check_width
from bayes_lrpe.data.formats.rows import read_rows
from bayes_lrpe.data.formats.text import Text
from bayes_lrpe.support.errors import DataError

_FIRST_PROPERTY = re.compile(rb"# *(?:column|cols\.) +1(?:-\d+)? +--> ")
_PROPERTY = re.compile(r"# *(?:column|cols\.) +(\d+)(?:-(\d+))? +--> +(.+?) *(?: : .*)?")
_UNIT = re.compile(r" *\{[^}]*\}")


def recognises(text: Text) -> bool:
    """Tell whether `text` is in this format."""
    return bool(_FIRST_PROPERTY.search(text.data, 0, 1 << 12))


def read(text: Text) -> list[Block]:
    """Read one block per header. A property is named without its unit, as i-PI's own reader names it."""
    headers = [at for at in text.find_all(b"#") if _FIRST_PROPERTY.match(text.data, at)]
    blocks = []
    for header, stop in pairwise([*headers, len(text.data)]):
        labels: list[str] = []
        start = stop
        for position, line in text.lines(header):
            if position >= stop or (line.strip() and not line.startswith("#")):
                start = min(position, stop)
                break
            if found := _PROPERTY.fullmatch(line):
                labels += _labels(found, len(labels), text.where(position))
        bare = [_UNIT.sub("", label) for label in labels]
        names = [name if bare.count(name) == 1 else label for name, label in zip(bare, labels, strict=True)]
        block = read_rows(text, start, stop, names)
        block.aliases = dict(zip(labels, block.names, strict=True))
        block.time = block.names[bare.index("time")] if "time" in bare else None
        blocks.append(block)
    return blocks


def _labels(found: re.Match[str], before: int, where: str) -> list[str]:
    """Name the columns of one property. Those of a vector v are v[1], v[2] and so on."""
    first, last = int(found[1]), int(found[2] or found[1])
    check_width(last, where)
    if first != before + 1:
        raise DataError(f"{where}: the header goes from column {before} to column {first}. Mend it.")
    if first == last:
        return [found[3]]
    return [f"{found[3]}[{number + 1}]" for number in range(last - first + 1)]
