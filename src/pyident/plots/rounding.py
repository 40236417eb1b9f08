"""Numbers rounded to their uncertainty: two digits of the standard error."""

import math


def rounded(value: float, se: float, fewest: int = 1) -> str:
    """To the place of the second digit of `se`. A value below that place keeps two digits."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "∞" if value > 0 else "−∞"
    if value == 0:
        return "0"
    power = size = math.floor(math.log10(abs(value)))
    digits = 4
    if 0 < se < math.inf:
        # 0.0996 is written as 0.10.
        place = math.floor(math.log10(float(f"{se:.1e}"))) - 1
        if power >= place:
            digits, size = min(max(power - place + 1, fewest), 15), max(power, place + 1)
        else:
            digits = 2
    if -4 <= size < 6:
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
    if not 100 * se <= upper - lower < math.inf:
        return f"{rounded(lower, se)} to {rounded(upper, se)}"
    return f"{rounded(lower, upper - lower, 2)} to {rounded(upper, upper - lower, 2)}"
