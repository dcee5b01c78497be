"""`bayes-lrpe inspect`: what a file holds, and how it is read."""

from argparse import Namespace
from contextlib import suppress
from typing import Any

from bayes_lrpe.commands.columns import data_columns
from bayes_lrpe.commands.options import given_tables
from bayes_lrpe.commands.terminal import aligned, say, warn
from bayes_lrpe.data import Trajectory, read_trajectory
from bayes_lrpe.data.correlation import (
    FEWEST_CORRELATION_TIMES,
    Autocorrelation,
    autocorrelation,
    correlation_times,
)
from bayes_lrpe.data.patterns import find_pattern
from bayes_lrpe.data.reading import split_keywords
from bayes_lrpe.data.record import Channel, Record
from bayes_lrpe.support.errors import DataError

_MOST_TRIED_SINGLY = 50
_HEADER = ("column", "samples", "gaps", "mean", "variance", "correlation time", "lag-1 correlation")


def run(arguments: Namespace) -> None:
    """Print the description of the files."""
    reader, anomalies = split_keywords(given_tables(arguments).get("data", {}))
    try:
        data = _read_clean_columns(arguments.files, reader)
    except DataError as error:
        if "dt" in reader or "Pass dt" not in str(error):
            raise
        data = _read_clean_columns(arguments.files, reader | {"dt": 1.0})
        warn(f"{error} A fit needs --dt; below, times are counted in rows.")
    if anomalies:
        data = data.anomalies(**anomalies)
    say(describe(data))
    lengths = [len(segment) for segment in data.segments]
    if len(lengths) > 1:
        say(f"Runs have {min(lengths):,} to {max(lengths):,} samples. A missing value, a dropped frame, a")
        say("restarted clock, a new track and a new file each count as a gap.")
    records = _varying_columns(data)
    correlations = {name: autocorrelation(record, 0) for name, record in records.items()}
    if records:
        sizes = [record.n_samples for record in records.values()]
        count, slowest = correlation_times(sizes, list(correlations.values()))
        say(f"The record spans {count:,.1f} correlation times of {list(records)[slowest]!r}.")
        if count < FEWEST_CORRELATION_TIMES:
            say(f"A fit needs {FEWEST_CORRELATION_TIMES}, unless it diffuses freely (--potential free).")
    say()
    rows = [_row(data, name, records.get(name), correlations.get(name)) for name in data.names]
    say(aligned([_HEADER, *rows]))
    for name in records:
        if pattern := find_pattern(data, name, differenced=False, n_tests=len(records)):
            warn(pattern.describe())


def describe(data: Trajectory) -> str:
    """The source, the columns with any periods, dt, and the numbers of samples, runs and gaps."""
    periods = data.periods
    columns = [f"{name} (period {periods[name]:.6g})" if name in periods else name for name in data.names]
    n_runs = len(data.segments)
    return (
        f"Data: {data.source}\nColumns: {', '.join(columns)}\n"
        f"dt = {data.dt:.6g}; {data.n_samples:,} samples, lasting {data.n_samples * data.dt:.6g}; "
        f"{_counted(n_runs, 'run')}, {_counted(max(n_runs - 1, 0), 'gap')}"
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _read_clean_columns(files: list[str], reader: dict[str, Any]) -> Trajectory:
    """Read every column; or, if some are at fault, say so and read the others."""
    try:
        return read_trajectory(files, **reader)
    except DataError:
        names = [] if "columns" in reader else data_columns(files[0], reader)
        if not 1 < len(names) <= _MOST_TRIED_SINGLY:
            raise
        faults = {}
        for name in names:
            try:
                read_trajectory(files, name, **reader)
            except DataError as error:
                faults[name] = error
        if len(faults) in (0, len(names)):
            raise
    for name, fault in faults.items():
        warn(f"Column {name!r} is left out. {fault}")
    return read_trajectory(files, [name for name in names if name not in faults], **reader)


def _varying_columns(data: Trajectory) -> dict[str, Record]:
    records = {}
    for name in data.names:
        with suppress(DataError):  # The column is constant.
            records[name] = Record.of(data, [Channel(name)])
    return records


def _row(
    data: Trajectory, name: str, record: Record | None, correlation: Autocorrelation | None
) -> list[str]:
    runs = data.segments_for(name)
    counts = [name, f"{sum(map(len, runs)):,}", f"{len(runs) - 1:,}"]
    if record is None or correlation is None:
        return [*counts, f"{runs[0][0, data.index(name)]:.6g}", "0", "constant", ""]
    spread = float(record.scaling.scale[0])
    moments = [f"{record.scaling.location[0]:.6g}", f"{spread * spread:.6g}"]
    if len(correlation.values) < 2:
        return [*counts, *moments, "unknown", ""]
    time = f"{correlation.quoted_time * data.dt:.4g}"
    if correlation.strength < max(correlation.noise, 0.1):
        time = "under dt" if correlation.noise < 0.5 else "unknown"
    elif correlation.time == len(correlation.values) - 1:
        time = f"over {time}"
    return [*counts, *moments, time, f"{correlation.values[1]:.3f}"]
