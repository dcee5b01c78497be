"""What the CF conventions for netCDF say of missing values and of time, beyond what xarray decodes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bayes_lrpe.data.block import warn
from bayes_lrpe.data.dates import DAY, month_length

if TYPE_CHECKING:
    import xarray as xr

# What netCDF puts where nothing was ever written. Bytes have no such value: all of theirs are valid.
_FLOAT_FILL = 9.969209968386869e36
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
_PER_DAY = {
    **dict.fromkeys(("day", "d"), 1.0),
    **dict.fromkeys(("hour", "hr", "h"), 24.0),
    **dict.fromkeys(("minute", "min"), 1440.0),
    **dict.fromkeys(("second", "sec", ""), DAY),
    **dict.fromkeys(("millisecond", "msec", "m"), 1e3 * DAY),
    "microsecond": 1e6 * DAY,
    "nanosecond": 1e9 * DAY,
}


def counts_time(variable: "xr.DataArray | xr.Variable") -> bool:
    """Tell whether a variable's unit is like "days since 1850-01-01"."""
    return " since " in str(variable.attrs.get("units")).lower()


def day_and_month(variable: "xr.DataArray") -> tuple[float | None, float | None]:
    """Return the length of a day in a time variable's unit, and that of its calendar's months in days."""
    if not counts_time(variable):
        dates = variable.to_numpy()[:1]
        calendar = getattr(dates[0], "calendar", None) if dates.size else None
        return None, month_length(calendar) if calendar else None
    unit = str(variable.attrs["units"]).lower().split()[0]
    return _PER_DAY.get(unit.removesuffix("s")), month_length(str(variable.attrs.get("calendar")))


def masked_values(variable: "xr.DataArray", label: str) -> NDArray[Any]:
    """Return the values, with NaN for fill values and for those outside the valid range."""
    values = variable.to_numpy()
    if values.dtype.kind not in "fiu":
        return values
    missing = np.isin(values, _fills(variable, values.dtype))
    low, high = _valid_range(variable, values.dtype)
    bounded = low > -np.inf or high < np.inf
    if bounded and (invalid := ((values < low) | (values > high)) & ~missing).any():
        problem = (
            f"{label}: {invalid.sum():,} of the {values.size:,} values of {variable.name!r} lie outside its "
            f"valid range, {low:g} to {high:g}"
        )
        # Arithmetic in xarray keeps the attributes of a variable, but not its encoding.
        if "dtype" not in variable.encoding:
            warn(f"{problem}. They are kept, since the range may predate a calculation: mask them if not.")
        else:
            missing |= invalid
            if invalid.mean() > 0.5:
                warn(f"{problem}, and are read as gaps. If the range is wrong, delete that attribute.")
    return np.where(missing, np.nan, values) if missing.any() else values


def _stored_type(variable: "xr.DataArray") -> np.dtype[Any]:
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _fills(variable: "xr.DataArray", dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return the codes for missing values, as they look after unpacking."""
    stored = _stored_type(variable)
    declared = {**variable.encoding, **variable.attrs}
    codes = [_numbers(declared.get(key)) for key in ("_FillValue", "missing_value")]
    if stored.kind == "f" and stored.itemsize >= 4:
        # A code that is declared in double precision is stored in the variable's own.
        with np.errstate(over="ignore"):
            codes = [code.astype(stored) for code in (*codes, np.array([_FLOAT_FILL]))]
    elif "dtype" in variable.encoding and not codes[0].size and "_Unsigned" not in declared:
        codes.append(_numbers(_DEFAULT_FILLS.get(stored.str[1:])))
    unpacked = [_unpacked(code, variable, dtype) for code in codes if code.size]
    return np.concatenate(unpacked) if unpacked else np.empty(0)


def _valid_range(variable: "xr.DataArray", dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """Return the least and the greatest valid value, as they look after unpacking."""
    both = _numbers(variable.attrs.get("valid_range"))
    ends = [_numbers(variable.attrs.get(key)) for key in ("valid_min", "valid_max")]
    if both.size == 2:
        ends = [both[:1], both[1:]]
    stored = _stored_type(variable)
    scale = float(np.ravel(variable.encoding.get("scale_factor", 1.0))[0])
    rounding = abs(scale) if "scale_factor" in variable.encoding else 0.0
    limits = [-np.inf, np.inf]
    for side, end in enumerate(ends):
        if end.size != 1:
            continue
        if end.dtype.kind == "f" and stored.kind != "f":
            # The range should be given in packed numbers. In floats, it is one of unpacked values,
            # which the packing has rounded.
            limits[side] = end[0] + (side - 0.5) * rounding
            continue
        if str(variable.encoding.get("_Unsigned")).lower() == "true" and end[0] < 0:
            end = end.astype(np.int64) + 2 ** (8 * stored.itemsize)
        limits[side if scale > 0 else 1 - side] = _unpacked(end, variable, dtype)[0]
    return limits[0], limits[1]


def _numbers(attribute: Any) -> NDArray[Any]:
    """Return an attribute as a 1-D array, which is empty if it is absent or is not numeric."""
    array = np.ravel(attribute)
    return array if array.dtype.kind in "fiu" else np.empty(0)


def _unpacked(codes: NDArray[Any], variable: "xr.DataArray", dtype: np.dtype[Any]) -> NDArray[Any]:
    """Unpack stored numbers with xarray's own arithmetic, so that they round as the values did."""
    if dtype.kind != "f":
        return codes
    with np.errstate(over="ignore"):
        values = codes.astype(dtype)
        values *= np.ravel(variable.encoding.get("scale_factor", 1))[0]
        values += np.ravel(variable.encoding.get("add_offset", 0))[0]
    return values
