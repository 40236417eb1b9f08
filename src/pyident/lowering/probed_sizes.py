"""The typical sizes of a black box's parameters, from how its values respond to each."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from pyident.arrays import Floats
from pyident.lowering.typical_sizes import magnitude
from pyident.specification.options import Parameter, value_of

# A response counts from this share of an output's size: a hundred times the default rtol.
_VISIBLE = 1e-6
# From one probe to the next. A response that has just become visible is then still nearly linear.
_FACTOR = 1e3
# The first probe of a start of 0. Any other would do, at one more call for each _FACTOR.
_FIRST_FROM_ZERO = 1e-7
# The probes for a parameter in each pass. The first pass stays near, since what shows no effect in
# it may be waiting for an amplitude to leave 0. The others reach 45 decades each way.
_PASSES = (3, 15, 15)


@np.errstate(all="ignore")
def sizes_from_probes(
    predict: Callable[[Mapping[str, float]], Floats],
    parameters: Mapping[str, Parameter],
    observed: Sequence[float],
) -> dict[str, float]:
    """The change in each parameter that would move an output by its own size, or 0 if none does.

    `predict` gives the values as [row][output], and `observed` has each output's size. It takes
    one call, and one more for each parameter whose start has an effect.
    """
    start = np.array([value_of(parameter) for parameter in parameters.values()])
    bounds = np.reshape([parameter.bounds for parameter in parameters.values()], (-1, 2)).T
    theta, sizes = start.copy(), np.zeros(len(start))
    # Away from zero, which many functions cannot cross, unless a bound is in the way.
    ahead, behind = np.where(start < 0, bounds, bounds[::-1])
    room = np.where(abs(ahead - start) >= abs(behind - start), ahead, behind) - start

    def at(point: Floats) -> Floats:
        return predict(dict(zip(parameters, point, strict=True)))

    def response(j: int, centre: Floats, step: float) -> float:
        moved = theta.copy()
        moved[j] += math.copysign(step, room[j])
        if step > abs(room[j]) / 2 or not np.isfinite(values := at(moved))[seen].all():
            return math.inf
        return float(np.max(abs(values - centre) / scale, initial=0, where=seen))

    for probes in _PASSES:
        if sizes.all():
            break
        centre = at(theta)
        scale = np.fmax(observed, list(map(magnitude, centre.T)))
        if not (seen := np.isfinite(centre) & (scale > 0)).any():
            break
        pending = np.flatnonzero(sizes == 0).tolist()
        for j in pending:
            sizes[j] = _find_size(partial(response, j, centre), start[j], probes)
        if probes == _PASSES[-1] and not sizes[pending].any():
            break
        small = abs(start) < sizes / _FACTOR
        theta[small] = (start + np.copysign(np.fmin(sizes / 10, abs(room) / 4), room))[small]
    return dict(zip(parameters, sizes.tolist(), strict=True))


def _find_size(response: Callable[[float], float], start: float, probes: int) -> float:
    """Extrapolates from the shortest step whose response is visible."""
    step = abs(start) / _FACTOR or _FIRST_FROM_ZERO
    change = response(step)
    if change < _VISIBLE:
        for _ in range(probes - 1):
            if (change := response(step := step * _FACTOR)) >= _VISIBLE:
                return step / min(change, 1) if change < math.inf else 0.0
        return 0.0
    # A step from 0 may be so long that the response has levelled off.
    for _ in range(max(_PASSES) if start == 0 or change == math.inf else 0):
        if (shorter := response(step / _FACTOR)) < _VISIBLE:
            break
        step, change = step / _FACTOR, shorter
    return step / change
