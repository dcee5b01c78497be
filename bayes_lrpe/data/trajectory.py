"""One or more evenly sampled runs of the same variables."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayes_lrpe.data.anomalies import Place, checked_cycle, subtract
from bayes_lrpe.data.limits import MAX_COLUMNS
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError, unknown_name

Column = str | int

_CHUNK_VALUES = 1 << 20


class Trajectory:
    """One or more evenly sampled runs of the same variables.

    Parameters
    ----------
    values : array_like or list of array_like
        Shape (time,) or (time, column), or a list of such arrays, one per run. NaN and masked
        entries are gaps: they split a run and are never closed up. Arrays of float32 or float64,
        memory maps among them, are not copied, so do not change them afterwards.
    dt : float
        The time between two rows.
    names : sequence of str, optional
        One name per column. The default is ``x`` for one column, else ``x0``, ``x1``, ...
    source : str, optional
        Where the data came from, for reports.
    periods : mapping, optional
        The period of each periodic column, such as ``{"phi": 360}``. The values are kept as they are
        given, whether wrapped or not.
    time_unit : str, optional
        The unit of `dt`, such as "s", for reports.

    Raises
    ------
    DataError
        If a value is infinite, complex or not a number, if the shapes or names do not agree, or
        if `dt` or a period is not positive.
    """

    __slots__ = (
        "_dt",
        "_holes",
        "_names",
        "_periods",
        "_places",
        "_runs",
        "_segments",
        "_source",
        "_time_unit",
    )

    def __init__(
        self,
        values: ArrayLike | Sequence[ArrayLike],
        dt: float,
        names: Iterable[str] | None = None,
        *,
        source: str = "",
        periods: Mapping[str, float] | None = None,
        time_unit: str | None = None,
    ) -> None:
        self._dt = checked_dt(dt)
        self._source = str(source)
        self._time_unit = None if time_unit is None else str(time_unit)
        given = _list_runs(values)
        if names is None:
            names = _frame_names(given)
        self._runs = [_as_run(run, _in_run(number, len(given))) for number, run in enumerate(given)]
        self._names = _checked_names(names, self._runs)
        self._periods = _checked_periods(periods, self._names)
        self._places = [Place(number, 0, 0.0) for number in range(len(given))]
        self._holes = _find_holes(self._runs, self._names)
        self._segments: dict[frozenset[int], list[Array]] = {}

    @property
    def dt(self) -> float:
        """The time between two rows."""
        return self._dt

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns."""
        return self._names

    @property
    def source(self) -> str:
        """Where the data came from; empty if that is not known."""
        return self._source

    @property
    def time_unit(self) -> str | None:
        """The unit of `dt`, if it is known."""
        return self._time_unit

    @property
    def periods(self) -> dict[str, float]:
        """The period of each periodic column, by name."""
        return dict(self._periods)

    @property
    def segments(self) -> list[Array]:
        """The unbroken stretches, as read-only arrays of shape (time, column) with no NaN."""
        return self.segments_for(range(len(self._names)))

    @property
    def n_samples(self) -> int:
        """The number of rows in `segments`."""
        return sum(map(len, self.segments))

    def index(self, column: Column) -> int:
        """Return the position of a column that is given by name or by zero-based number."""
        return column_index(column, self._names)

    def segments_for(self, columns: Column | Iterable[Column]) -> list[Array]:
        """Return the stretches over which `columns` have no gap.

        Each is a read-only view of shape (time, column) that holds *all* the columns, so that
        `index` applies to it. The other columns may hold NaN.
        """
        wanted = {self.index(column) for column in listed_columns(columns)}
        broken = frozenset(wanted & set().union(*self._holes.values()))
        if broken not in self._segments:
            segments: list[Array] = []
            for number, run in enumerate(self._runs):
                if holes := broken.intersection(self._holes.get(number, ())):
                    segments += _split_at_gaps(run, sorted(holes))
                elif len(run):
                    segments.append(run)
            self._segments[broken] = segments
        return list(self._segments[broken])

    def anomalies(self, *, trend: bool = False, cycle: float | None = None) -> "Trajectory":
        """Return a new trajectory without each column's mean, and without a trend or a cycle.

        They are fitted together, across gaps. The tracks of one table share them. Runs that have no
        common clock, such as separate files or arrays, each have their own.

        Parameters
        ----------
        trend : bool
            Whether to take out a straight line.
        cycle : float, optional
            The period of a cycle of any shape, in the unit of `dt`. It need not be a whole number of samples.

        Raises
        ------
        DataError
            If `cycle` is shorter than two samples, or a run spans fewer than two cycles.
        """
        if not isinstance(trend, bool | np.bool_):
            raise DataError(f"trend must be True or False; got {trend!r}.")
        period = checked_cycle(cycle, self._dt)
        wraps = [self._periods.get(name) for name in self._names]
        runs = subtract(self._runs, self._places, wraps, bool(trend), period)
        removed = ["mean"]
        if trend:
            removed.append("trend")
        if cycle is not None:
            removed.append(f"cycle of {cycle:.10g}")
        source = f"{self._source or 'data'} without {', '.join(removed)}"
        return placed(
            Trajectory(
                runs, self._dt, self._names, source=source, periods=self._periods, time_unit=self._time_unit
            ),
            self._places,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        build = partial(type(self), source=self._source, periods=self._periods, time_unit=self._time_unit)
        return build, (self._runs, self._dt, self._names), (None, {"_places": self._places})

    def __repr__(self) -> str:
        names = self._names if len(self._names) <= 8 else (*self._names[:6], "...", self._names[-1])
        count = len(self.segments)
        source = f", from {self._source}" if self._source else ""
        return (
            f"<Trajectory of {', '.join(names)}: {self.n_samples:,} samples in {count:,} "
            f"segment{'' if count == 1 else 's'}, dt={self._dt:.6g}{source}>"
        )


def placed(data: Trajectory, places: list[Place]) -> Trajectory:
    """Tell a trajectory that has just been made where in time its runs lie."""
    data._places = places
    return data


def whole_runs(data: Trajectory, column: Column) -> tuple[list[Array], list[Place]]:
    """Return a column of each run as it was given, with NaN in its gaps, and where the runs lie in time."""
    position = data.index(column)
    return [run[:, position] for run in data._runs], data._places


def checked_dt(dt: Any) -> float:
    """Return `dt` as a float, or refuse it."""
    if isinstance(dt, np.ndarray) and dt.ndim == 0:
        dt = dt[()]
    if isinstance(dt, bool | np.timedelta64) or not isinstance(dt, Real) or not 0 < float(dt) < np.inf:
        raise DataError(f"dt, the time between two samples, must be a positive, finite number; got {dt!r}.")
    return float(dt)


def checked_period(name: Column, period: Any) -> float:
    """Return the period of the column `name` as a float, or refuse it."""
    if isinstance(period, bool) or not isinstance(period, Real) or not 0 < float(period) < np.inf:
        raise DataError(f"The period of {name!r} must be a positive, finite number; got {period!r}.")
    return float(period)


def period_items(periods: Any) -> list[tuple[Any, Any]]:
    """Return the (column, period) pairs of an argument `periods`, or refuse it."""
    if periods is None:
        return []
    if not isinstance(periods, Mapping):
        raise DataError(f"periods must map column names to periods, like {{'phi': 360}}; got {periods!r}.")
    return list(periods.items())


def default_names(count: int) -> tuple[str, ...]:
    """Name columns that have no names."""
    return ("x",) if count == 1 else tuple(f"x{number}" for number in range(count))


def listed_columns(columns: Column | Iterable[Column]) -> list[Any]:
    """Turn one column, or several, into a list."""
    return list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]


def column_index(column: Column, names: Sequence[str]) -> int:
    """Find a column among `names`, by name or by zero-based number."""
    if isinstance(column, str) and column in names:
        return names.index(column)
    if isinstance(column, int | np.integer) and not isinstance(column, bool) and 0 <= column < len(names):
        return int(column)
    raise unknown_name("column", column, names)


def row_chunks(values: NDArray[Any]) -> Iterator[tuple[int, NDArray[Any]]]:
    """Yield (first row, view) in pieces small enough that a scan of a memory map costs little memory."""
    rows = max(1, _CHUNK_VALUES // max(1, values[:1].size))
    for start in range(0, len(values), rows):
        yield start, values[start : start + rows]


def _in_run(number: int, count: int) -> str:
    return f" of run {number}" if count > 1 else ""


def _list_runs(values: Any) -> list[Any]:
    """Tell a list of runs from one run that is written as a list of numbers or of equal rows."""
    if not isinstance(values, list | tuple) or not values:
        return [values]
    first = values[0]
    if not isinstance(first, list | tuple):
        return list(values) if np.ndim(first) else [values]
    flat = not first or np.isscalar(first[0]) or first[0] is None
    if flat and all(isinstance(row, list | tuple) and len(row) == len(first) for row in values):
        return [values]
    return list(values)


def _frame_names(runs: list[Any]) -> list[str] | None:
    """Take the names from data frames, which must then agree on them."""
    labels = [list(run.columns) for run in runs if hasattr(run, "columns")]
    if not labels or not all(isinstance(name, str) for name in labels[0]):
        return None
    if any(other != labels[0] for other in labels):
        raise DataError("The data frames differ in their columns. Give every run the same ones, in order.")
    return labels[0]


def _as_run(values: Any, where: str) -> Array:
    """Return a read-only (time, column) array of floats, a view where the type allows it."""
    try:
        run = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise DataError(f"The values{where} do not form an array: their rows differ in length.") from error
    if run.ndim not in (1, 2) or 0 in run.shape[1:]:
        raise DataError(
            f"The values{where} have shape {run.shape}. Give an array of shape (time,) or (time, column), "
            "or a list of such arrays, one per run."
        )
    run = run[:, None] if run.ndim == 1 else run.view()
    if run.dtype not in (np.float32, np.float64):
        run = _as_floats(run, where)
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        run = np.where(np.ma.getmaskarray(values).reshape(run.shape), np.nan, run)
    run.flags.writeable = False
    return run


def _as_floats(run: NDArray[Any], where: str) -> Array:
    if run.dtype.kind == "c":
        raise DataError(f"The values{where} are complex. Give the real and imaginary parts as two columns.")
    if run.dtype.kind not in "fiub":
        for (row, column), value in np.ndenumerate(run):
            if value is not None and (run.dtype.kind != "O" or not isinstance(value, Real)):
                raise DataError(
                    f"The values must be real numbers, but column {column}, row {row}{where} "
                    f"holds {str(value)[:40]!r}."
                )
    return run.astype(np.float64)


def _checked_names(names: Iterable[str] | None, runs: list[Array]) -> tuple[str, ...]:
    width = runs[0].shape[1]
    for number, run in enumerate(runs):
        if run.shape[1] != width:
            raise DataError(
                f"Run {number} has {run.shape[1]} columns and run 0 has {width}. Every run needs the same "
                "columns, with time along the first axis."
            )
    rows = sum(map(len, runs))
    if not rows:
        raise DataError("The values are empty: there are no samples.")
    if width > MAX_COLUMNS or (names is None and width > max(rows, 100)):
        raise DataError(
            f"The values have {rows:,} rows and {width:,} columns (the limit is {MAX_COLUMNS:,}, and wide "
            "data need names). Time runs along the first axis: transpose the array if it does not."
        )
    if names is None:
        return default_names(width)
    listed = listed_columns(names)
    if not all(isinstance(name, str) and name for name in listed):
        raise DataError(f"names must be non-empty strings; got {listed[:10]!r}.")
    if len(listed) != width:
        raise DataError(
            f"There are {len(listed)} names for {width} column(s). A list of arrays is read as one run per "
            "array: join columns with numpy.column_stack."
        )
    name, count = Counter(listed).most_common(1)[0]
    if count > 1:
        raise DataError(f"The column name {name!r} is a duplicate. Give each column its own name.")
    return tuple(map(str, listed))


def _checked_periods(periods: Any, names: tuple[str, ...]) -> dict[str, float]:
    checked = {}
    for name, period in period_items(periods):
        if name not in names:
            raise unknown_name("column in periods", name, names)
        checked[str(name)] = checked_period(name, period)
    return checked


def _find_holes(runs: list[Array], names: tuple[str, ...]) -> dict[int, set[int]]:
    """Map each run that has gaps to the columns that have them; refuse infinities and empty columns."""
    holes: dict[int, set[int]] = {}
    empty = set(range(len(names)))
    for number, run in enumerate(runs):
        for start, chunk in row_chunks(run):
            finite = np.isfinite(chunk)
            if finite.all():
                empty.clear()
                continue
            if (infinite := np.isinf(chunk)).any():
                row, column = np.argwhere(infinite)[0]
                raise DataError(
                    f"Column {names[column]!r} is infinite at row {start + row}{_in_run(number, len(runs))} "
                    "(counted from 0). Remove the cause, or mark the sample as a gap with NaN."
                )
            holes.setdefault(number, set()).update(np.flatnonzero(~finite.all(axis=0)).tolist())
            empty.difference_update(np.flatnonzero(finite.any(axis=0)).tolist())
    if empty:
        raise DataError(f"Column {names[min(empty)]!r} holds only NaN. Leave it out.")
    return holes


def _split_at_gaps(run: Array, columns: list[int]) -> list[Array]:
    edges: list[int] = []
    for start, chunk in row_chunks(run):
        present = ~np.isnan(chunk[:, columns]).any(axis=1)
        inside = len(edges) % 2 == 1
        edges += (start + np.flatnonzero(np.diff(present, prepend=inside))).tolist()
    if len(edges) % 2:
        edges.append(len(run))
    return [run[start:stop] for start, stop in zip(edges[::2], edges[1::2], strict=True)]
