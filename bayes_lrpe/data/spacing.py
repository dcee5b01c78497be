"""Recover the step and the gaps of times that never run backward, however they were rounded."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayes_lrpe.data.block import warn
from bayes_lrpe.data.trajectory import row_chunks
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

_JITTER = 0.05  # A step may be off by this fraction, beyond what rounding explains.
_DRIFT = 0.002  # The times may leave a straight line by this fraction of their span.
_PATTERN = 5  # This many odd steps in a regular pattern are no accident.

Rows = NDArray[np.intp]


@dataclass(frozen=True)
class Spacing:
    """Evenly sampled stretches.

    Attributes
    ----------
    step, error : float
        The time between rows and its uncertainty. A single row has no step: NaN.
    starts, stops : ndarray
        The first row of each stretch, and the row after its last.
    origins : ndarray
        The time of each stretch's first row, with the rounding undone.
    """

    step: float
    error: float
    starts: Rows
    stops: Rows
    origins: Array


def find_spacing(times: Array, where: Callable[[int], str], *, exact: bool, hint: float | None) -> Spacing:
    """Split non-decreasing `times` at their gaps and find their step, or refuse them as uneven.

    `where` names a row for messages. `exact` says that the times are counts, and so were not rounded.
    `hint` is the user's step, which settles a tie between rounding and dropped frames.
    """
    if (even := exactly_even(times)) is not None:
        return even
    times = times.astype(np.float64, copy=False)
    steps = np.diff(times)
    if not steps.any():
        raise _uneven(where(1), "the time does not advance")
    forward = steps[steps > 0]
    forward = forward[:: len(forward) // 20_000 | 1]
    usual = float(np.median(forward[forward < 1.4 * np.quantile(forward, 0.25, method="lower")]))
    ratios = steps / usual
    regular = (ratios >= 1 - _JITTER) & (ratios <= 1 + _JITTER)
    if regular.all():
        return _steady(times, ~regular, where)

    odd = ~regular & (ratios > 0) & (ratios < 1.5)
    unusual = ratios[~regular]
    whole = (np.abs(unusual - np.rint(unusual)) <= _JITTER).all() and not odd.any()
    if not (whole and unusual.all()) or _grain(times[:: len(times) // 5000 | 1], exact).max() > 0.9 * usual:
        grain = _grain(times, exact)
        rounded = _undo_rounding(times, steps, grain)
        if rounded is None:
            _check_hidden_gaps(times, ratios, grain / usual, where, confirmed=_confirms(hint, usual))
        elif not whole or _prefer_rounding(rounded, ratios, grain, usual, where, hint):
            return rounded

    # Programs write the first and the last step of a run whatever their stride.
    first, last = (int(odd[end] and ratios[end] < 1 and len(steps) > 3) for end in (0, -1))
    odd[0], odd[-1] = odd[0] and not first, odd[-1] and not last
    _check_gaps(times, ratios, odd, where)
    if (repeats := np.flatnonzero(steps == 0)).size:
        warn(
            f"{where(repeats[0] + 1)}: the time repeats that of the row before ({repeats.size} "
            "in all). The later row is used."
        )
    found = _steady(times, ~regular, where)
    keep = slice(first, len(found.starts) - last)
    return Spacing(found.step, found.error, found.starts[keep], found.stops[keep], found.origins[keep])


def spacing_of_tracks(
    times: Array, frames: Array, same_track: NDArray[np.bool_], where: Callable[[int], str], *, exact: bool
) -> Spacing:
    """Split rows that are sorted by track and by `frames` between tracks and at gaps, and find their step.

    `same_track` marks the steps that stay within a track. `frames` may be the times themselves.
    """
    advances = np.diff(frames)
    forward = advances[same_track]
    usual = np.median(forward[forward < 1.4 * np.quantile(forward, 0.25, method="lower")])
    breaks = ~same_track | (advances > 1.5 * usual)
    found, residuals = _fit_lines(times, breaks)
    if not found.step > 0:
        raise _uneven(where(0), "the time does not advance with the frames")
    slack = _JITTER * found.step + _grain(times, exact)[1:]
    if (odd := ~breaks & (np.abs(np.diff(residuals)) > slack)).any() or (forward < usual / 2).any():
        row = int((odd | (same_track & (advances < usual / 2))).argmax())
        raise _uneven(
            where(row + 1),
            f"a track goes from {times[row]:.12g} to {times[row + 1]:.12g}, where the usual step is "
            f"{found.step:.6g}",
        )
    return found


def exactly_even(times: Array) -> Spacing | None:
    """Recognise the common case in one pass, with little memory."""
    step = (float(times[-1]) - float(times[0])) / (len(times) - 1) if len(times) > 1 else np.nan
    if step <= 0:
        return None
    for start, chunk in row_chunks(times[1:]):
        steps = chunk.astype(np.float64) - times[start : start + len(chunk)]
        if not max(steps.max() - step, step - steps.min()) <= 1e-8 * step:
            return None
    error = 1e-13 * step + 2e-16 * abs(float(times[-1])) / len(times)
    return Spacing(step, error, np.array([0]), np.array([len(times)]), np.array([float(times[0])]))


def fewest_digits(value: float, error: float) -> float:
    """Round `value` as far as its error allows."""
    roundings = (float(f"{value:.{digits}e}") for digits in range(17))
    return next(rounded for rounded in roundings if abs(rounded - value) <= error)


def _uneven(where: str, cause: str) -> DataError:
    return DataError(
        f"{where}: the sampling is uneven: {cause}. Use an evenly sampled part of the record. If only the "
        "time stamps are at fault, pass time=False with dt= and columns=."
    )


def _confirms(hint: float | None, step: float) -> bool:
    return hint is not None and abs(hint - step) < 1e-6 * step


def _check_hidden_gaps(
    times: Array, ratios: Array, grain: Array, where: Callable[[int], str], *, confirmed: bool
) -> None:
    """Refuse times that look rounded but fit no even grid: frames are missing, and it is not clear which."""
    intervals = np.diff(np.flatnonzero(np.abs(ratios - 2) < _JITTER))
    patterned = False
    if len(intervals) >= 8:  # Rounding skips a step at a steady rate, and lost frames come at random.
        alike = np.convolve(np.bincount(intervals), np.ones(2 if np.median(intervals) < 5 else 3))
        patterned = alike.max() >= 0.85 * len(intervals)
    if grain.max() < 0.9 or not (np.mean(ratios == 0) > 0.1 or (patterned and not confirmed)):
        return
    # A lost frame lifts the mean of the times after it, relative to a straight line.
    window = max(1, min(100, len(times) // 8))
    sums = np.cumsum(np.r_[0, _fit_lines(times, np.zeros(len(ratios), dtype=bool))[1]])
    lift = sums[2 * window :] - 2 * sums[window:-window] + sums[: -2 * window]
    raise _uneven(
        where(window + int(np.abs(lift).argmax())),
        "rows are missing or repeated near here, and the times have too few digits to show which",
    )


def _check_gaps(times: Array, ratios: Array, odd: NDArray[np.bool_], where: Callable[[int], str]) -> None:
    """Refuse steps that are neither the usual one nor, plausibly, gaps and repeated rows."""
    long = ratios >= 1.5
    off_grid = long & (np.abs(ratios - np.rint(ratios)) > 2 * _JITTER)
    for suspects, share in ((ratios == 0, 0.05), (off_grid, 0.1), (long, 0.7)):
        if np.count_nonzero(suspects) > max(2, share * len(ratios)):
            odd = odd | suspects
    if not odd.any() and len(ratios) > 20:
        same = long[1:] & long[:-1] & (np.abs(np.diff(ratios)) < 2 * _JITTER)
        counts = np.cumsum(np.r_[0, same])
        odd = counts[19:] - counts[:-19] == 19  # Twenty equal long steps are a new stride.
    if odd.any():
        row = int(odd.argmax())
        usual = np.ptp(times) / ratios.sum()
        raise _uneven(
            where(row + 1),
            f"the time goes from {times[row]:.12g} to {times[row + 1]:.12g}, where the usual step is "
            f"{usual:.6g}, and neither rounding nor dropped frames explain such steps",
        )


def _prefer_rounding(
    rounded: Spacing,
    ratios: Array,
    grain: Array,
    usual: float,
    where: Callable[[int], str],
    hint: float | None,
) -> bool:
    """Choose between rounding and dropped or repeated rows, when every step is a multiple of the usual.

    If times are printed to just the precision of their step, one dropped frame in a thousand looks
    like a step that is 0.1% longer. Only a regular pattern of many such steps speaks for rounding.
    """
    repeats = ratios == 0
    unusual = repeats | (ratios >= 1.5)
    unusual[rounded.starts[1:] - 1] = False
    if not unusual.any():
        return False
    if (grain[1:][repeats] > 1.2 * usual).any():
        return True
    if unusual.sum() < _PATTERN:
        return False
    if hint is not None and abs(hint - rounded.step) < 0.2 * abs(usual - rounded.step):
        return True
    first = where(int(unusual.argmax()) + 1)
    if repeats.any():
        sizes = np.diff(np.flatnonzero(np.r_[True, ~repeats, True]))
        if repeats.mean() < 0.02 or np.ptp(sizes) == 0:
            warn(
                f"{first}: times repeat in a regular pattern. They are read as distinct samples, "
                f"{rounded.step:.6g} apart, whose times were rounded. If the rows are copies, or belong to "
                "different objects, separate them first."
            )
        return True
    if _confirms(hint, usual):
        return False
    if unusual.mean() < 0.15 or usual == 1:
        warn(
            f"{first}: the time skips a step in a regular pattern, which is read as dropped frames. If the "
            f"times were only rounded, pass dt={rounded.step:.6g}; if frames were dropped, dt={usual:.6g}."
        )
        return False
    return True


def _grain(times: Array, exact: bool) -> Array:
    """Bound the rounding of each time: to decimal places, to significant digits, and to float32."""
    size = np.abs(times)
    grain = 2 * np.spacing(size)
    sample = times[:: max(1, len(times) // 2000) | 1]
    sample = np.r_[sample, times[:200], times[-200:]]
    sample = sample[sample != 0]
    if size.max() > 1e30 or np.abs(sample).min() < 1e-30:
        return grain
    single = np.spacing(size.astype(np.float32)).astype(np.float64)
    printed = np.zeros_like(size)
    if not exact:
        decades = 10.0 ** np.floor(np.log10(np.abs(sample)))
        places = (10.0**-n for n in range(40))
        printed += next((unit for unit in places if _multiples(sample, unit)), 0.0)
        digits = next((n for n in range(3, 12) if _multiples(sample, decades * 10.0**-n)), None)
        if digits is not None:
            printed = np.maximum(printed, 10.0 ** (np.floor(np.log10(np.maximum(size, 1e-300))) - digits))
    # A float32 that was printed afterwards lies within the printing's rounding of a float32.
    near = np.abs(times - times.astype(np.float32)) <= 0.51 * printed + grain
    return grain + printed + (single if near.all() else 0.0)


def _multiples(values: Array, unit: Array | float) -> bool:
    counts = values / unit
    return bool((np.abs(counts - np.rint(counts)) <= 1e-15 * np.abs(counts)).all())


def _undo_rounding(times: Array, steps: Array, grain: Array) -> Spacing | None:
    """Return the even times that round to `times`, gaps aside, if there are any."""
    breaks = np.zeros(len(steps), dtype=bool)
    for _ in range(10):
        step = steps[~breaks].mean()
        wider = steps > (1 + _JITTER) * step + np.maximum(grain[1:], grain[:-1])
        if (wider == breaks).all():
            break
        breaks = wider
    if step == 0 or breaks.mean() > 0.3:
        return None
    found, residuals = _fit_lines(times, breaks)
    lengths = found.stops - found.starts
    rows = np.arange(len(times)) - np.repeat(found.starts, lengths)
    # The least-squares slope need not be one that fits within the rounding: bisect for one that does.
    high = 2 * (grain.max() + np.ptp(residuals)) / lengths.max()
    low = -high
    for _ in range(24):
        tilted = residuals - (low + high) / 2 * rows
        above, below = tilted - grain / 2, tilted + grain / 2
        excess = np.maximum.reduceat(above, found.starts) - np.minimum.reduceat(below, found.starts)
        worst = int(excess.argmax())
        if excess[worst] <= _JITTER * found.step:
            return found
        stretch = slice(found.starts[worst], found.stops[worst])
        if above[stretch].argmax() > below[stretch].argmin():
            low = (low + high) / 2
        else:
            high = (low + high) / 2
    return None


def _steady(times: Array, breaks: NDArray[np.bool_], where: Callable[[int], str]) -> Spacing:
    """Fit stretches whose single steps all look right, and refuse them if the step drifts."""
    found, residuals = _fit_lines(times, breaks)
    if np.abs(residuals).max() > found.step * (0.25 + _DRIFT * (found.stops - found.starts).max()):
        raise _uneven(where(int(np.abs(residuals).argmax())), "the step changes along the record")
    return found


def _fit_lines(times: Array, breaks: NDArray[np.bool_]) -> tuple[Spacing, Array]:
    """Fit one slope to all the stretches between `breaks`, each with its own origin."""
    starts = np.r_[0, np.flatnonzero(breaks) + 1]
    stops = np.r_[starts[1:], len(times)]
    lengths = stops - starts
    rows = np.arange(len(times)) - np.repeat((starts + stops - 1) / 2, lengths)
    elapsed = times - np.repeat(times[starts], lengths)
    means = np.add.reduceat(elapsed, starts) / lengths
    elapsed -= np.repeat(means, lengths)
    step = float((rows * elapsed).sum() / max((rows * rows).sum(), 0.5))
    residuals = elapsed - step * rows
    error = float(2 * np.ptp(residuals) / lengths.max() + 1e-13 * step)
    origins = times[starts] + means - step * (lengths - 1) / 2
    return Spacing(step, error, starts, stops, origins), residuals
