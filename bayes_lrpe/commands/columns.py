"""The names of a file's data columns, found without reading their values."""

import warnings
from collections.abc import Mapping
from typing import Any

from bayes_lrpe.data.fills import Codes
from bayes_lrpe.data.formats import read_blocks
from bayes_lrpe.data.reading import choose_blocks, lay_out
from bayes_lrpe.data.trajectory import listed_columns


def data_columns(path: str, reader: Mapping[str, Any]) -> list[str]:
    """The names that `read_trajectory(path, **reader)` would give, even if some columns hold bad cells."""
    wanted = listed_columns(reader["columns"]) if "columns" in reader else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the real reading repeats those that matter
        blocks = read_blocks(path, wanted, reader.get("time"), reader.get("decimal"), reader.get("block"))
        blocks = [block.named_as([reader.get("track")]) for block in blocks]
        blocks = choose_blocks(blocks, reader.get("block"), wanted)
        codes = Codes.of(reader.get("missing"))
        return lay_out(blocks, wanted, reader.get("time"), reader.get("track"), codes)[0]
