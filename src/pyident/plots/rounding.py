"""Numbers rounded to their uncertainty: two digits of the standard error."""

import math


def rounded(value: float, se: float) -> str:
    """To the place of the second digit of `se`, and never to fewer than two digits."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "∞" if value > 0 else "−∞"
    if value == 0:
        return "0"
    power, digits = math.floor(math.log10(abs(value))), 4
    if 0 < se < math.inf:
        digits = min(max(power - math.floor(math.log10(se)) + 2, 2), 15)
    if -4 <= power < 6:
        text = f"{round(value, digits - 1 - power):.{max(digits - 1 - power, 0)}f}"
    else:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        text = f"{mantissa}e{int(exponent)}"
    return text.replace("-", "−")


def with_error(value: float, se: float) -> str:
    return rounded(value, se) + (f" ± {rounded(se, se)}" if math.isfinite(se) else "")


def interval(lower: float, upper: float, se: float) -> str:
    if math.isnan(lower) and math.isnan(upper):
        return "unknown"
    # An end far beyond the reach of the standard error has only two digits that count.
    near = (
        se
        if upper - lower < 100 * se
        else max(se, upper - lower if upper - lower < math.inf else 0)
    )
    return f"{rounded(lower, near)} to {rounded(upper, near)}"
