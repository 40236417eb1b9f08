"""The relative curvatures of Bates and Watts (1980), and the bias of Box (1971).

With J = QR and K = R⁻¹, the second derivatives of the whitened model along the columns of K form
an array A[observation, i, j]. Its part in the tangent plane, QᵀA, is due to the parameters; the
rest is intrinsic to the model. Both are scaled by s·√p.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyident.analyses.interval_ends import lopsided
from pyident.arrays import Floats
from pyident.display import Result, Section, percent
from pyident.errors import listing
from pyident.execution.resources import Resources
from pyident.fitting.result import Fit, linearisation_of, names_of, region_size_of, solution_of
from pyident.fitting.solution import UNDETERMINED, check_level
from pyident.problem import objective_of

# Above this, RMS curvature times √F makes a linear approximation poor.
LIMIT = 0.3
_STEP = 0.02  # in standard errors
_NO_RANK = "the data do not determine every parameter"
_FAILS = "the model fails close to the estimate"


@dataclass(frozen=True, eq=False, repr=False)
class Curvature(Result):
    """`intrinsic` and `parameter_effects` are root mean squares, not multiplied by √F.

    `log_cure` names parameters whose logarithms would bring the curvature under the limit. Where
    there is no curvature to give, the values are NaN and `reason` says why. Where it is under the
    limit, `lopsided` names those whose profile intervals are far from symmetric all the same.
    """

    intrinsic: float
    parameter_effects: float
    max_intrinsic: float
    max_parameter_effects: float
    bias: pd.Series
    sqrt_f: float
    level: float
    log_cure: tuple[str, ...] = ()
    reason: str = ""
    lopsided: tuple[str, ...] = ()

    @property
    def symmetric_ok(self) -> bool:
        """Whether intervals of ± t·stderr can be trusted."""
        return self._size <= LIMIT and not self.lopsided

    @property
    def _size(self) -> float:
        return max(self.parameter_effects, self.intrinsic) * self.sqrt_f

    @property
    def advice(self) -> str:
        if self.reason:
            return f"Symmetric intervals cannot be vouched for: {self.reason}. Use profile()."
        if self.lopsided:
            return (
                f"Symmetric intervals should not be trusted for {listing(self.lopsided)}: the "
                "cost at their ends is far from what they assume. Use profile() intervals."
            )
        size = f"{self._size:.2g}"
        if self.symmetric_ok:
            return f"Symmetric intervals can be trusted (curvature {size}, limit {LIMIT})."
        advice = (
            f"Symmetric intervals should not be trusted (curvature {size}, limit {LIMIT}). "
            "Use profile() intervals"
        )
        if self.log_cure:
            advice += (
                f", or take {listing(self.log_cure)} on a log scale, which cures it: "
                f"fit.confint(log={list(self.log_cure)})"
            )
        return advice + "."

    def to_frame(self) -> pd.DataFrame:
        rms = np.array([self.intrinsic, self.parameter_effects])
        largest = [self.max_intrinsic, self.max_parameter_effects]
        columns = {"rms": rms, "rms·√F": rms * self.sqrt_f, "max": largest}
        return pd.DataFrame(columns, ["intrinsic", "parameter effects"])

    def _sections(self) -> list[Section]:
        headline = f"Relative curvature, with F at {percent(self.level)}. {self.advice}"
        return [headline, self.to_frame(), "Box's bias of the estimates:", self.bias.to_frame()]


def curvature(fit: Fit, *, level: float = 0.95, workers: int | None = None) -> Curvature:
    """How far the model bends within the confidence region, with the weights held as they are."""
    solution, linear, level = solution_of(fit), linearisation_of(fit), check_level(level)
    # A parameter of the noise alone does not move the model.
    used = np.flatnonzero(solution.tested & linear.jacobian.any(axis=0))
    p, names = len(used), names_of(fit)
    bias = pd.Series(np.nan, names, name="bias")

    def unknown(reason: str) -> Curvature:
        nan = math.nan
        return Curvature(nan, nan, nan, nan, bias, nan, level, reason=reason)

    if np.isin(solution.roles, UNDETERMINED).any() or p > fit.observations:
        return unknown(_NO_RANK)
    if p == 0 or math.isnan(fit.sigma):
        return unknown("there are no degrees of freedom" if p else "no parameter is free")
    q, r = np.linalg.qr(linear.whiten(linear.jacobian[:, used]))
    objective, resources = objective_of(fit.problem), Resources(workers)
    if np.linalg.cond(r / np.linalg.norm(r, axis=0)) * objective.core.rank_tolerance > 1:
        return unknown(_NO_RANK)
    k = np.linalg.inv(r)
    second = _second_derivatives(fit, used, k, resources.threads)
    if not np.isfinite(second).all():
        return unknown(_FAILS)

    tangent = np.tensordot(q.T, second, 1)
    scale = fit.sigma * math.sqrt(p)
    normal, effects = scale * (second - np.tensordot(q, tangent, 1)), scale * tangent
    bias.iloc[used] = -(fit.sigma**2) / 2 * k @ np.trace(tangent, axis1=1, axis2=2)
    sqrt_f = math.sqrt(region_size_of(fit, level, p) / p)
    cure = []
    if _rms(normal) * sqrt_f <= LIMIT < _rms(effects) * sqrt_f:
        cure = _log_cure(effects, scale * r, k, solution.theta[used], LIMIT / sqrt_f)
    uneven: tuple[str, ...] = ()
    if max(_rms(normal), _rms(effects)) * sqrt_f <= LIMIT:
        try:
            uneven = lopsided(fit, level, resources)
        except Exception:
            if not objective.model.box:
                raise
            return unknown(_FAILS)
    return Curvature(
        _rms(normal),
        _rms(effects),
        _maximum(normal),
        _maximum(effects),
        bias,
        sqrt_f,
        level,
        tuple(names[used[j]] for j in sorted(cure)),
        lopsided=uneven,
    )


def _second_derivatives(fit: Fit, used: np.ndarray, k: Floats, workers: int) -> Floats:
    """Fourth-order differences of the exact Jacobian."""
    objective, linear = objective_of(fit.problem), linearisation_of(fit)
    theta, (lower, upper) = solution_of(fit).theta, objective.setup.bounds
    room = np.minimum(theta - lower, upper - theta)[used]
    least = 1e-6 * float(np.linalg.norm(linear.whiten(linear.fitted)))
    slices = []
    for direction in k.T:
        with np.errstate(divide="ignore", invalid="ignore"):
            step = min(max(_STEP * fit.sigma, least), 0.1 * np.nanmin(room / np.abs(direction)))
        points = np.tile(theta, (4, 1))
        points[:, used] += np.outer([step, -step, 2 * step, -2 * step], direction)
        found = objective.evaluate(
            points, sensitivities=True, values=True, tight=True, workers=workers
        )
        change = np.tensordot([8, -8, -1, 1], found.values[:, :, 1 + used], 1)
        slices.append(
            linear.whiten(change[linear.output, :, linear.row]) @ k / (12 * step or math.nan)
        )
    second = np.stack(slices, axis=1)
    return np.asarray((second + second.transpose(0, 2, 1)) / 2)


def _rms(faces: Floats) -> float:
    p = faces.shape[1]
    traces = np.trace(faces, axis1=1, axis2=2)
    return math.sqrt((2 * (faces**2).sum() + (traces**2).sum()) / (p * (p + 2)))


def _maximum(faces: Floats) -> float:
    """The largest ‖uᵀAu‖ over unit vectors, by Bates and Watts's iteration from several starts."""
    p = faces.shape[1]
    if len(faces) > p * p:
        faces = np.reshape(np.linalg.qr(faces.reshape(-1, p * p), mode="r"), (-1, p, p))
    u = np.linalg.eigh(np.tensordot(faces, faces, ([0, 1], [0, 1])))[1][:, -6:]
    u = np.hstack([u, (u + np.roll(u, 1, axis=1)) / 2])
    sizes = np.zeros(u.shape[1])
    for _ in range(300):
        u /= np.linalg.norm(u, axis=0)
        half = faces @ u
        bends = (half * u).sum(axis=1)
        before, sizes = sizes, np.linalg.norm(bends, axis=0)
        if np.allclose(sizes, before, rtol=1e-9, atol=1e-12):
            break
        gradient = (half * bends[:, None]).sum(axis=0)
        u = u + 3 * gradient / (np.linalg.norm(gradient, axis=0) + 1e-300)
    return float(sizes.max())


def _log_cure(effects: Floats, r: Floats, k: Floats, theta: Floats, limit: float) -> list[int]:
    """A small set of parameters whose logarithms bend less than `limit`, or none.

    Taking log θ_j adds J_j·K_j·K_jᵀ/θ_j to the second derivatives. Logarithms often help only
    together, so the search starts from all of them and from none.
    """
    added = {
        j: np.multiply.outer(r[:, j], np.outer(k[j], k[j])) / theta[j]
        for j in np.flatnonzero(theta > 0).tolist()
    }

    def bend(chosen: set[int]) -> float:
        return _rms(effects + sum(added[j] for j in chosen))

    for chosen in (set(), set(added)):
        while added and bend(chosen) > limit:
            best = min((chosen ^ {j} for j in added), key=bend)
            if bend(best) >= bend(chosen):
                break
            chosen = best
        if bend(chosen) <= limit:
            return list(chosen)
    return []
