"""A user's objective, held to its contract."""

import contextlib
import functools
import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from peerd.core.errors import InputError, NumericalError, PeerdError
from peerd.core.log import Logger
from peerd.core.vectors import Vector
from peerd.solver.objective import check_dimension


@contextlib.contextmanager
def blaming(who: str, failure: type[PeerdError], log: Logger) -> Iterator[None]:
    """Log the traceback of a user's code here, and give the other peers one line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        log.exception(f"{who} raised an exception")
        raise failure(f"{who} raised {type(error).__name__}: {error}") from error


class Guarded:
    def __init__(self, inner: Any, peer: int, log: Logger) -> None:
        self._inner, self._who, self._log = inner, f"peer {peer}'s objective", log
        dimension = self._attribute("dimension")
        if not hasattr(dimension, "__index__") or not callable(
            self._attribute("value_and_gradient")
        ):
            raise InputError(
                f"{self._who}, of type {type(inner).__name__}, needs a whole number `dimension` "
                "and a method `value_and_gradient(x)`"
            )
        self.dimension = operator.index(dimension)
        check_dimension(self.dimension)

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        with blaming(self._who, NumericalError, self._log):
            # Copies both ways, since the user's code may change or reuse its arrays.
            answer = self._inner.value_and_gradient(x.copy())
        try:
            value, gradient = np.array(answer[0], np.float64), np.array(answer[1], np.float64)
        except (TypeError, ValueError, LookupError):
            raise NumericalError(f"{self._who} must return a number and an array") from None
        if value.size != 1 or gradient.shape != x.shape:
            raise NumericalError(
                f"{self._who} returned a value of shape {value.shape} and a gradient of shape "
                f"{gradient.shape}; they must be () and {x.shape}"
            )
        return value.item(), gradient

    @property
    def offers_hessian(self) -> bool:
        return callable(self._attribute("hessian"))

    def has_working_hessian(self) -> bool:
        """An objective from before `newton` may mean something else by that name."""
        start = np.zeros(self.dimension) if self.initial_point is None else self.initial_point
        try:
            return self.offers_hessian and bool(
                self._matrix(self._inner.hessian(start.copy())).size
            )
        except Exception:
            return False

    def hessian(self, x: Vector) -> Vector:
        with blaming(f"{self._who}'s hessian", NumericalError, self._log):
            answer = self._inner.hessian(x.copy())
        return self._matrix(answer)

    def _matrix(self, answer: Any) -> Vector:
        with contextlib.suppress(TypeError, ValueError):
            matrix = np.array(
                answer.toarray() if hasattr(answer, "toarray") else answer, np.float64
            )
            if matrix.shape == (self.dimension,) * 2 and np.isfinite(matrix).all():
                return (matrix + matrix.T) / 2
        raise NumericalError(
            f"{self._who}'s hessian must be {self.dimension} × {self.dimension} finite numbers"
        )

    @functools.cached_property
    def smoothness(self) -> float | None:
        return self._constant("smoothness")

    @functools.cached_property
    def strong_convexity(self) -> float | None:
        return self._constant("strong_convexity")

    @functools.cached_property
    def initial_point(self) -> Vector | None:
        if (point := self._attribute("initial_point", call=True)) is None:
            return None
        with contextlib.suppress(TypeError, ValueError):
            vector = np.array(point, np.float64)
            if vector.shape == (self.dimension,) and np.isfinite(vector).all():
                return vector
        raise InputError(f"{self._who}: `initial_point` must be {self.dimension} finite numbers")

    def _constant(self, name: str) -> float | None:
        if (value := self._attribute(name, call=True)) is None:
            return None
        with contextlib.suppress(TypeError, ValueError):
            if 0 <= float(value) < math.inf:
                return float(value)
        raise InputError(f"{self._who}: `{name}` must be a finite number of at least 0")

    def _attribute(self, name: str, *, call: bool = False) -> Any:
        with blaming(self._who, InputError, self._log):
            value = getattr(self._inner, name, None)
            return value() if call and callable(value) else value
