"""What a file must satisfy before its numbers are used. It may come from anyone.

The checks go by the names of dimensions where they can, so that a new group or variable is covered as it is.
"""

from collections.abc import Callable, Mapping

import h5py
import numpy as np
import xarray as xr

from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.surrogate.grid import MAX_FACTORS, MAX_ORDER

Groups = Mapping[str, xr.Dataset]

_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
"""For any other, HDF5 may look for a plug-in to run."""
_MOST_COMPRESSION = 1032
"""The limit of deflate. Arrays that claim to be larger are not in the file, and would only fill memory."""
_ROUNDING = 1e-9
"""The share of its width by which rounding may put the region outside the box."""


def refuse_outside_content(file: h5py.File) -> None:
    """Refuse a file whose arrays are not all inside it. It reads no array, and follows no link."""
    seen, waiting, n_bytes = {file["/"].id}, [file["/"]], 0
    while waiting:
        group = waiting.pop()
        for name in group:
            where = f"{group.name.rstrip('/')}/{name}"
            if not isinstance(group.get(name, getlink=True), h5py.HardLink) or group[name].id in seen:
                raise DataError(f"{where!r} is a link, which a saved fit never holds.")
            member = group[name]
            seen.add(member.id)
            if isinstance(member, h5py.Group):
                waiting.append(member)
            elif isinstance(member, h5py.Dataset):
                _refuse_outside_array(where, member)
                n_bytes += (member.size or 0) * member.dtype.itemsize
    if n_bytes > _MOST_COMPRESSION * file.id.get_filesize():
        raise DataError(f"Its arrays claim {n_bytes:,} bytes, more than the file can hold.")


def _refuse_outside_array(where: str, array: h5py.Dataset) -> None:
    if array.is_virtual:
        raise DataError(f"{where!r} is a virtual dataset, which would read other files.")
    if array.external:
        raise DataError(f"{where!r} uses external storage, which would read other files.")
    settings = array.id.get_create_plist()
    if {settings.get_filter(k)[0] for k in range(settings.get_nfilters())} - _BUILT_IN_FILTERS:
        raise DataError(f"{where!r} is packed by a filter other than deflate.")


def check_sizes(own: Groups, standard: Groups) -> None:
    """A dimension has one size in all of the package's `own` groups, and `other_x` has that of `x`.

    Of ArviZ's `standard` groups, those that describe the draws must have as many.
    """
    sizes: dict[str, int] = {}
    found = [(name, str(dim), size) for name, group in own.items() for dim, size in group.sizes.items()]
    for name in ("posterior", "sample_stats"):
        found += [(name, dim, standard[name].sizes[dim]) for dim in ("chain", "draw") if name in standard]
    for name, dim, size in found:
        expected = sizes.setdefault(dim.removeprefix("other_"), size)
        if size != expected:
            raise DataError(f"The dimension {dim!r} has size {size} in {name!r}, and {expected} elsewhere.")
    implied = {
        "component": sizes["statistic"],
        "quantity": sizes["statistic"] + sizes["pair"] + sizes["moment"],
    }
    for dim, expected in implied.items():
        if sizes[dim] != expected:
            raise DataError(f"The dimension {dim!r} has size {sizes[dim]}, where {expected} is needed.")


def check_layout(own: Groups, rewritten: Groups) -> None:
    """Each variable must have the dimensions with which this release would write it again."""
    for name in own.keys() & rewritten.keys():
        for key in own[name].keys() & rewritten[name].keys():
            found, expected = own[name][key].dims, rewritten[name][key].dims
            if found != expected:
                raise DataError(f"{name}/{key} has the dimensions {found}, not {expected}.")


def _are_counts(values: Array, lowest: int) -> bool:
    return values.dtype.kind in "iu" and values.size > 0 and values.min() >= lowest


def _are_exponents(values: Array) -> bool:
    in_range = _are_counts(values, 0) and values.max() <= MAX_ORDER
    return in_range and np.count_nonzero(values, axis=-1).max() <= MAX_FACTORS


_RULES: dict[tuple[str, str], tuple[str, Callable[[Array], bool]]] = {
    ("record", "run_lengths"): ("positive whole numbers", lambda v: _are_counts(v, 1)),
    ("record", "scale"): ("positive", lambda v: bool(np.all(v > 0))),
    ("measured", "lag_samples"): (
        "whole numbers that increase",
        lambda v: _are_counts(v, 0) and bool(np.all(v[1:] > v[:-1])),
    ),
    ("surrogate", "exponents"): (
        f"degrees from 0 to {MAX_ORDER}, of at most {MAX_FACTORS} coordinates in a term",
        _are_exponents,
    ),
    ("likelihood", "eigenvalues"): ("zero or positive", lambda v: bool(np.all(v >= 0))),
    ("draws", "position"): ("between -1 and 1", lambda v: v.size > 0 and bool(np.all(np.abs(v) <= 1))),
    ("draws", "tau"): ("zero or positive", lambda v: bool(np.all(v >= 0))),
}
_FINITE = ("statistic", "coordinate", "moment", "component", "quantity", "draw")
"""Whatever runs along one of these dimensions enters the posterior."""


def check_values(own: Groups) -> None:
    """Refuse an index out of range, since compiled code does not check it, and a number that cannot be."""
    for name, group in own.items():
        for key, variable in group.items():
            if set(variable.dims) & set(_FINITE) and variable.dtype.kind == "f":
                _require(bool(np.isfinite(variable.values).all()), f"{name}/{key} must be finite.")
    for (name, key), (description, holds) in _RULES.items():
        _require(holds(own[name][key].values), f"{name}/{key} must be {description}.")
    low, high = own["surrogate"]["box_low"].values, own["surrogate"]["box_high"].values
    margin = _ROUNDING * (high - low)
    ends = [
        low - margin,
        own["draws"]["region_low"].values,
        own["draws"]["region_high"].values,
        high + margin,
    ]
    _require(
        bool(np.all(np.diff(ends, axis=0) >= 0) and np.all(low < high)),
        "the region of the draws must lie in the box.",
    )


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise DataError(f"It is damaged: {message}")
