"""Saved models and problems that an earlier release accepted, and today's rules refuse.

They keep all that was saved, so their results open, print and can be saved again. Whatever has to
compute the model raises `Outdated`, with the cause and the cure.
"""

import warnings
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pyident.errors import Outdated, PyidentError
from pyident.fitting.result import Fit, has_wrss
from pyident.model.model import Model
from pyident.problem import Problem, ingredients_of
from pyident.specification.options import Noise, Parameter, Solver


class OutdatedModel(Model):
    __slots__ = ("_cause", "_text")

    def __init__(self, text: str, cause: str) -> None:
        self._text, self._cause = text, cause

    def __getattr__(self, name: str) -> NoReturn:
        raise Outdated(self._cause) if name == "_equations" else AttributeError(name)

    @property
    def text(self) -> str:
        return self._text

    def __str__(self) -> str:
        return self._text.strip()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self._text)

    def __reduce__(self) -> tuple[Any, ...]:
        return OutdatedModel, (self._text, self._cause)


class OutdatedProblem(Problem):
    """`replace` makes a working problem of it. `estimated` are the names that its fit had."""

    def __init__(self, arguments: dict[str, Any], why: str, estimated: list[str]) -> None:
        vars(self).update(_arguments=arguments, _outdated=why, _estimated=estimated)

    def __getattr__(self, name: str) -> NoReturn:
        raise Outdated(self._outdated) if name in Problem.__annotations__ else AttributeError(name)

    @property
    def data(self) -> pd.DataFrame:
        frame: pd.DataFrame = self._arguments["data"].to_frame()
        return frame

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return MappingProxyType(self._arguments["parameters"])

    @property
    def constants(self) -> Mapping[str, float]:
        return MappingProxyType(self._arguments["constants"])

    @property
    def noise(self) -> Mapping[str, Noise]:
        given = self._arguments["noise"]
        return MappingProxyType(given if isinstance(given, Mapping) else self._noise)

    @property
    def solver(self) -> Solver:
        solver: Solver = self._arguments["solver"]
        return solver

    def __reduce__(self) -> tuple[Any, ...]:
        return OutdatedProblem, (self._arguments, self._outdated, self._estimated)

    def __repr__(self) -> str:
        return f"<Problem of an earlier release, in {self._arguments['data'].source}>"


def saved_model(text: str) -> Model:
    try:
        return Model(text)
    except PyidentError as error:
        return OutdatedModel(text, _warn("model", error, "Model(text)"))


def saved_problem(arguments: dict[str, Any]) -> Problem:
    try:
        return Problem(**arguments)
    except Outdated as error:
        return OutdatedProblem(arguments, str(error), [])
    except PyidentError as error:
        return OutdatedProblem(arguments, _warn("problem", error, "problem.replace(...)"), [])


def _warn(what: str, error: PyidentError, cure: str) -> str:
    why = (
        f"The saved {what} is one that this release refuses, so its results may rest on a "
        f"misreading. {error} They are kept as they were saved. To compute anything new, correct "
        f"the {what} with {cure}, and fit again."
    )
    warnings.warn(why, stacklevel=2)
    return why


def warn_if_read_differently(fit: Fit) -> None:
    """Today's rules accept the problem, but may give its columns or its dates another meaning."""
    observables = ingredients_of(fit.problem).observables
    if fit.observations != (count := sum(np.sum(~np.isnan(o.observed)) for o in observables)):
        change = f"is to {fit.observations} observations, but its data has {count}"
    elif fit.problem.model.text is None or has_wrss(fit, fit.wrss):
        return
    else:
        change = f"has a weighted sum of squares of {fit.wrss:.6g}, but its problem has another"
    warnings.warn(
        f"The saved fit {change}: the release that made it read the problem differently. "
        "Fit its problem again.",
        stacklevel=2,
    )
