"""Numbers written with the digits that their errors support."""

from math import floor, isfinite, log10

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def rounded(value: float, error: float, size: float | None = None) -> str:
    """`value` down to the second significant digit of `error`.

    Any power of ten is that of `size`, by default the value's own, so that related numbers can share one.
    """
    if not (isfinite(value) and isfinite(error) and error > 0):
        return significant(value)
    place = _exponent(float(f"{error:.1e}")) - 1
    value = round(float(value), -place) + 0.0  # adding zero clears the sign of −0.0
    power = max(_exponent(max(abs(value if size is None else size), error)), place + 1)
    if -4 <= power < 5:
        return f"{value:.{max(-place, 0)}f}".replace("-", "−")
    return _scientific(f"{value / 10.0**power:.{min(power - place, 15)}f}", power) if value else "0"


def significant(value: float, digits: int = 3) -> str:
    """`value` to so many significant digits, without trailing zeros; a dash if there is none."""
    if not isfinite(value):
        return {"inf": "∞", "-inf": "−∞"}.get(str(float(value)), "–")
    mantissa, _, power = f"{float(f'{value:.{digits}g}') + 0.0:.{max(digits, 6)}g}".partition("e")
    return _scientific(mantissa, int(power)) if power else mantissa.replace("-", "−")


def _exponent(value: float) -> int:
    return floor(log10(abs(value)))


def _scientific(mantissa: str, power: int) -> str:
    return f"{mantissa.replace('-', '−')}×10{str(power).translate(_SUPERSCRIPTS)}"
