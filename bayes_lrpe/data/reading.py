"""`read_trajectory`: from files and labelled objects to a `Trajectory`."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bayes_lrpe.data.angles import make_continuous
from bayes_lrpe.data.block import Block, warn
from bayes_lrpe.data.clock import Clock, find_clock
from bayes_lrpe.data.dates import DAY
from bayes_lrpe.data.extremes import Extremes, find_extremes
from bayes_lrpe.data.fills import Codes, describe_fills, find_fills
from bayes_lrpe.data.formats import read_blocks
from bayes_lrpe.data.runs import Run, Step, common_step, cut_into_runs, separate_runs
from bayes_lrpe.data.spacing import exactly_even, fewest_digits
from bayes_lrpe.data.time_units import stated_unit
from bayes_lrpe.data.tracks import cut_into_tracks, find_track, refuse_mixed_objects
from bayes_lrpe.data.trajectory import (
    Column,
    Trajectory,
    checked_dt,
    checked_period,
    column_index,
    listed_columns,
    period_items,
    placed,
)
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError, unknown_name

# As PLUMED and i-PI name a bias, and Colvars the force that its biases apply.
_BIAS = re.compile(r"(.*[._])?r?bias([({].*)?|fa_.+", re.IGNORECASE)


@dataclass
class _Contents:
    """The chosen columns of one file."""

    label: str
    names: list[str]
    runs: list[Run]
    step: Step | None
    unit: str
    periods: dict[str, float]
    all_names: list[str]
    stated_unit: str | None


def read_trajectory(
    path: Any,
    columns: Column | Iterable[Column] | None = None,
    dt: float | None = None,
    *,
    time: Column | Literal[False] | None = None,
    periods: Mapping[str, float | None] | None = None,
    block: int | None = None,
    decimal: Literal[".", ","] | None = None,
    track: Column | Literal[False] | None = None,
    missing: float | str | Iterable[float | str] | None = None,
) -> Trajectory:
    """Read a time series from files, or from pandas or xarray objects.

    The format is recognised from the content: CSV and other text tables, PLUMED COLVAR, Colvars, i-PI,
    GROMACS ``.xvg``, LAMMPS logs and ``fix`` output, LabVIEW ``.lvm``, gzip of any of these, ``.npy``,
    ``.npz`` and netCDF.

    Parameters
    ----------
    path : path, DataFrame, Series, Dataset, DataArray, or a list of these
        Each item of a list is a separate run, with the same columns and time step.
    columns : str, int or a list of these, optional
        Names, or zero-based positions in the file, the time column counted. The default is every
        numeric column but the time.
    dt : float, optional
        The time between rows. It is needed if there is no time column. Otherwise it replaces that
        column's step, and gaps are still found from the column.
    time : str, int or False, optional
        The time column, if it is not recognised. False reads the rows as even, whatever the file says.
    periods : mapping, optional
        The period of each column that is a wrapped angle; None leaves a column as it is.
    block : int, optional
        Read only this block of a file that has several, counted from 0, or from -1 at the end.
    decimal : {".", ","}, optional
        The decimal mark of a text table, if it is ambiguous.
    track : str, int or False, optional
        The column that tells particles apart, if it is not recognised. Each track is a run, sorted by its
        times. False reads the rows as one series.
    missing : float, str or a list of these, optional
        Codes that mark gaps in the data, such as -999. An empty list says that there are none.

    Returns
    -------
    Trajectory
        Split at missing values, dropped frames and clock resets, with periodic columns made continuous.

    Raises
    ------
    DataError
        With the file, the line and the cause, if the data cannot be read without guessing.

    Warns
    -----
    FitWarning
        If a line is left out, a column wraps or seems to hold a fill code, or the file has a bias column.
    """
    dt = None if dt is None else checked_dt(dt)
    wanted = None if columns is None else listed_columns(columns)
    sources = list(path) if isinstance(path, list | tuple) else [path]
    if not sources or wanted == []:
        raise DataError(f"The list of {'columns' if sources else 'files'} is empty.")

    codes = Codes.of(missing)

    records = []
    for source in sources:
        blocks = [found.named_as([track]) for found in read_blocks(source, wanted, time, decimal, block)]
        with np.errstate(over="ignore", invalid="ignore"):  # A damaged time is refused with its line.
            blocks = choose_blocks(blocks, block, wanted)
            records.append(_read_record(blocks, wanted, dt, time, track, codes))
    first = records[0]
    runs = [run for record in records for run in _in_order(record, first)]
    dt, unit = _common_dt(records, dt)
    time_unit = "days" if unit == "days" else _time_unit(records, dt)
    label = first.label if len(records) == 1 else f"{first.label} and {len(records) - 1} more"
    extremes = find_extremes(runs)
    if missing is None or codes.numbers or codes.words:
        _warn_of_fills(runs, first.names, extremes, label)
    runs, found = make_continuous(runs, first.names, extremes, _periods(records, periods), label)
    files = [os.path.basename(record.label) for record in records]
    source = ", ".join(files) if len(files) <= 3 else f"{files[0]} and {len(files) - 1} more"
    if unit:
        source += f" (time in {unit})"
    try:
        data = Trajectory(runs, dt, first.names, source=source, periods=found, time_unit=time_unit)
    except DataError as error:
        raise DataError(f"{label}: {error}") from None
    places = [
        run.place._replace(clock=(number, run.place.clock))
        for number, record in enumerate(records)
        for run in record.runs
    ]
    return placed(data, places)


def split_keywords(table: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Turn a model file's table [data] into keywords for `read_trajectory`, and for `anomalies`."""
    reader, anomalies = dict(table), {}
    if "periods" in reader:
        reader["periods"] = {name: None if p is False else p for name, p in reader["periods"].items()}
    if reader.pop("detrend", False):
        anomalies["trend"] = True
    if "cycle" in reader:
        anomalies["cycle"] = reader.pop("cycle")
    return reader, anomalies


def choose_blocks(blocks: list[Block], number: int | None, wanted: list[Column] | None) -> list[Block]:
    """Keep the block asked for, or all that have the wanted columns."""
    listing = "; ".join(
        f"block {n} ({block.where(0).rpartition(', ')[2]}, {len(block)} rows): {' '.join(block.names[:12])}"
        for n, block in enumerate(blocks[:8])
    )
    label = blocks[0].label
    if number is not None:
        if not isinstance(number, int | np.integer) or not -len(blocks) <= number < len(blocks):
            raise DataError(f"{label}: there is no block {number!r}. The file has {listing}.")
        return [blocks[number]]
    if any(block.names != blocks[0].names for block in blocks):
        if wanted is not None and all(isinstance(name, str) for name in wanted):
            known = dict.fromkeys(name for block in blocks for name in block.names)
            if unknown := [name for name in wanted if name not in known]:
                raise DataError(f"{label}: {unknown_name('column', unknown[0], known)}")
            blocks = [block for block in blocks if all(name in block for name in wanted)]
        elif wanted is not None or any(set(block.names) != set(blocks[0].names) for block in blocks):
            blocks = []
    if not blocks:
        raise DataError(
            f"{label}: the blocks have different columns: {listing}. Name columns that they share with "
            "columns=, or choose one with block=."
        )
    return blocks


def _read_record(
    blocks: list[Block],
    wanted: list[Column] | None,
    dt: float | None,
    time: Column | Literal[False] | None,
    track: Column | Literal[False] | None,
    codes: Codes,
) -> _Contents:
    first = blocks[0]
    names, clock, track_name = lay_out(blocks, wanted, time, track, codes)
    values = [codes.masked(block.values(names)) for block in blocks]
    if len({block.timestep for block in blocks}) > 1 and (clock is None or clock.exact):
        other = next(block for block in blocks if block.timestep != first.timestep)
        raise DataError(f"{other.where(0)}: the timestep has changed. Choose one block with block=.")
    timing = None if clock is None or (dt is not None and _stands_still(clock)) else clock
    if track is None and track_name is None:
        for number, block in enumerate(blocks):
            refuse_mixed_objects(block, values[number], timing.times[number] if timing else None, clock)
    if track_name is not None:
        runs, step = _cut_tracks(blocks, values, track_name, timing)
    elif timing is not None:
        runs, step = cut_into_runs(blocks, values, timing, dt)
    else:
        runs, step = separate_runs(values), None
        if time is None:
            _check_first_column(first, wanted, dt)
    unit = (first.unit or timing.unit) if timing else ""
    if first.dt is not None and (clock is None or clock.exact):
        step, unit = Step(first.dt, 0.0, first.label), ""
    if caution := next((block.caution for block in blocks[1:] if block.caution), None):
        warn(caution)
    all_names = list(dict.fromkeys(name for block in blocks for name in block.names))
    if biases := [name for name in all_names if _BIAS.fullmatch(name)]:
        warn(
            f"{first.label} has a bias column ({', '.join(biases[:5])}), so the run may not be at "
            "equilibrium. Fit it only if the bias is constant in time and part of the system you study."
        )
    periods = {name: period for block in blocks for name, period in block.periods.items()}
    stated = stated_unit(first, timing) if timing else None
    return _Contents(first.label, names, runs, step, unit, periods, all_names, stated)


def _cut_tracks(
    blocks: list[Block], values: list[Array], track: str, clock: Clock | None
) -> tuple[list[Run], Step | None]:
    cuts = [cut_into_tracks(block, values[n], track, clock, n) for n, block in enumerate(blocks)]
    steps = [step for _, step in cuts if step is not None]
    step = common_step(steps, "Choose one block with block=.") if steps else None
    return [run for runs, _ in cuts for run in runs], step


def _warn_of_fills(runs: list[Array], names: list[str], extremes: list[Extremes], label: str) -> None:
    for position, (name, extreme) in enumerate(zip(names, extremes, strict=True)):
        if fills := find_fills([run[:, position] for run in runs], extreme):
            warn(f"{label}: column {describe_fills(name, fills)}")


def _stands_still(clock: Clock) -> bool:
    """Tell whether the times were rounded so much that they are all the same."""
    return all(times[0] == times[-1] and (times == times[0]).all() for times in clock.times)


def lay_out(
    blocks: list[Block],
    wanted: list[Column] | None,
    time: Column | Literal[False] | None,
    track: Column | Literal[False] | None,
    codes: Codes,
) -> tuple[list[str], Clock | None, str | None]:
    """Return the names of the data columns, the clock, and the name of the track column."""
    for block in blocks:
        codes.blank_words(block)
    track_name = find_track(blocks, track, wanted)
    clock = find_clock(blocks, time, tracked=track_name is not None)
    return _choose_columns(blocks, wanted, clock, track_name), clock, track_name


def _choose_columns(
    blocks: list[Block], wanted: list[Column] | None, clock: Clock | None, track: str | None
) -> list[str]:
    first = blocks[0]
    if wanted is None:
        others = {first.index, track, *(clock.columns if clock else ())}
        names = [n for n in first.names if n not in others and any(b.holds_numbers(n) for b in blocks)]
        if not names:
            raise DataError(
                f"{first.label}: no column holds numeric data; found {', '.join(first.names[:30])}."
            )
        return names
    try:
        names = [first.names[column_index(column, first.names)] for column in wanted]
    except DataError as error:
        raise DataError(f"{first.label}: {error}") from None
    if len(set(names)) < len(names):
        raise DataError(f"{first.label}: columns names a column twice: {', '.join(names)}.")
    if clock is not None and clock.name in names:
        raise DataError(
            f"{first.label}: column {first.names.index(clock.name)}, {clock.name!r}, is the time and not "
            "data. Column numbers count it too. To read it as data, pass time=False and dt=."
        )
    return names


def _check_first_column(block: Block, wanted: list[Column] | None, dt: float | None) -> None:
    """Speak up if the first column rises like a time, though nothing marks it as one."""
    column, last = block.columns[0], block.columns[-1]
    if len(column) < 10 or column.dtype.kind not in "fiu" or last.dtype.kind not in "fiu":
        return
    steps = np.diff(column[:1000].astype(np.float64))
    usual = np.median(steps)
    rises = np.mean(np.abs(steps - usual) < 0.05 * usual) > 0.8
    if not rises or not (last[:1000][1:] < last[:1000][:-1]).any():
        return
    problem = f"{block.label}: column 0, {block.names[0]!r}, rises like a time but is not named as one"
    if dt is None and block.dt is None:
        raise DataError(f"{problem}. Pass time=0 if it is the time, or else dt=.")
    if wanted is None:
        warn(f"{problem}, so it is read as data. Pass time=0 if it is the time, or else time=False.")
    elif exactly_even(column) is None and np.abs(np.diff(column) - usual).max() > usual / 2:
        warn(f"{problem}, and it has gaps. Pass time=0 to split the record there, or else time=False.")


def _in_order(record: _Contents, first: _Contents) -> list[Array]:
    """Return the runs of `record` with their columns in the order of the first file."""
    if record.names == first.names:
        return [run.values for run in record.runs]
    if set(record.names) != set(first.names):
        raise DataError(
            f"{record.label} has the columns {', '.join(record.names[:30])}, but {first.label} has "
            f"{', '.join(first.names[:30])}. Name columns that they share with columns=."
        )
    order = [record.names.index(name) for name in first.names]
    return [run.values[:, order] for run in record.runs]


def _common_dt(records: list[_Contents], dt: float | None) -> tuple[float, str]:
    """Return the time step, and its unit if the reader had to choose one. The files must agree."""
    timed = [(record.step, record.unit) for record in records if record.step and record.unit != "rows"]
    for step, unit in timed:
        if unit != timed[0][1]:
            raise DataError(f"{step.where} and {timed[0][0].where} differ in how they count time (dt).")
    if timed:
        best = common_step([step for step, _ in timed], "Read the files separately.")
    if dt is not None:
        return dt, ""
    for record in records:
        if record.unit == "months":
            raise DataError(
                f"{record.label}: the times are calendar months, which differ in length. Pass dt in the "
                f"unit you want: dt={record.step.size if record.step else 1:g} gives rates per month."
            )
        if record.step is None or record.unit == "rows":
            raise DataError(
                f"{record.label}: no time column gives the time between rows. Pass dt, or name the time "
                "column with time=."
            )
    size, error, unit = best.size, best.error, timed[0][1]
    if unit == "seconds" and size + error >= DAY:
        size, error, unit = size / DAY, error / DAY, "days"
    return fewest_digits(size, error), unit


def _time_unit(records: list[_Contents], dt: float) -> str | None:
    """The unit that all files state, unless `dt` has replaced their step and so may have another."""
    units = {
        record.stated_unit
        if record.step and abs(record.step.size - dt) <= record.step.error + 1e-9 * dt
        else None
        for record in records
    }
    return units.pop() if len(units) == 1 else None


def _periods(records: list[_Contents], given: Mapping[str, float | None] | None) -> dict[str, float | None]:
    periods: dict[str, float | None] = {}
    for record in records:
        periods.update(record.periods)
    for name, period in period_items(given):
        if name not in records[0].all_names:
            raise unknown_name("column in periods", name, records[0].all_names)
        periods[name] = None if period is None else checked_period(name, period)
    return periods
