"""A fitted model: saved, loaded and applied to new rows."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerd.data import FileOptions, Matrix, Schema, TableOptions
from peerd.data.prediction import Prepared, prepare, prepare_file
from peerd.errors import InputError
from peerd.families import FAMILIES, Family
from peerd.files import replacing
from peerd.readers.arrays import ArraySource, load_arrays
from peerd.readers.batch import not_finite
from peerd.summary import Statistics, Summary, tabulate
from peerd.vectors import Vector

T = TypeVar("T")

FORMAT = 2
# These are still written as format 1, so that earlier releases go on opening them.
_FIRST_KINDS = ("logistic", "ridge", "quadratic", "custom")
_WITHOUT_TABLE = ("quadratic", "custom")


@dataclass(frozen=True, eq=False)
class Model:
    """The solution `x` and, for a model of a table, what it takes to predict.

    `coef` and `intercept` are for the original columns, one-hot encoded, and are shaped as
    scikit-learn's. `fill` holds the pooled column means, which stand in for missing numbers.
    An unpenalised fit has the `covariance` of the rows of `summary()`, in their order.
    """

    x: Vector = field(repr=False)
    kind: str
    coef: Vector | None = None
    intercept: Vector | None = None
    schema: Schema | None = field(default=None, repr=False)
    fill: Vector | None = field(default=None, repr=False)
    table: TableOptions | None = field(default=None, repr=False)
    covariance: Vector | None = field(default=None, repr=False)
    statistics: Statistics | None = field(default=None, repr=False)

    @property
    def features(self) -> list[str] | None:
        """The name of each column of `coef`."""
        return None if self.schema is None else self.schema.feature_names()

    @property
    def classes(self) -> NDArray[Any] | None:
        """The labels of a `logistic` model, in the order of its probabilities."""
        if self.schema is None or self.schema.classes is None:
            return None
        return np.array(self.schema.classes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file that NumPy opens without pickle."""
        arrays: dict[str, Any] = {
            "format": 1 if self.kind in _FIRST_KINDS else FORMAT,
            "kind": self.kind,
            "x": self.x,
            "coef": self.coef,
            "intercept": self.intercept,
            "features": self.features,
            "classes": self.classes,
            "fill": self.fill,
            "covariance": self.covariance,
        }
        if self.statistics is not None:
            arrays["statistics"] = msgspec.json.encode(self.statistics).decode()
        if self.schema is not None:
            arrays["schema"] = msgspec.json.encode(self.schema).decode()
        if self.table is not None:
            # A subclass's own settings, such as paths, are not part of the model.
            table = {name: getattr(self.table, name) for name in TableOptions.__struct_fields__}
            arrays["table"] = msgspec.json.encode(table).decode()
        with replacing(Path(path)) as file:
            np.savez(file, **{name: value for name, value in arrays.items() if value is not None})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        path = Path(path)
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a peer's model.npz in it")
        names = ("format", "kind", "x", "coef", "intercept", "fill", "schema", "table")
        arrays = load_arrays(path, (*names, "covariance", "statistics"))
        if "format" not in arrays:
            raise InputError(f"{path} is not a model saved by peerd")
        try:
            if (found := int(arrays["format"].item())) > FORMAT:
                raise InputError(
                    f"{path} has format {found}, and this peerd reads format {FORMAT}. "
                    "Upgrade peerd"
                )
            model = cls(
                arrays["x"],
                arrays["kind"].item(),
                arrays.get("coef"),
                arrays.get("intercept"),
                _decoded(arrays.get("schema"), Schema),
                arrays.get("fill"),
                _decoded(arrays.get("table"), TableOptions),
                arrays.get("covariance"),
                _decoded(arrays.get("statistics"), Statistics),
            )
            model._check()
        except (KeyError, TypeError, ValueError, msgspec.DecodeError) as error:
            raise InputError(f"{path} is damaged: {error}") from error
        return model

    def _check(self) -> None:
        if self.kind in _WITHOUT_TABLE:
            return
        if (family := FAMILIES.get(self.kind)) is None:
            raise ValueError(f"{self.kind!r} is no kind of model")
        if self.schema is None or bool(self.schema.classes) != family.classifies:
            raise ValueError("its schema is missing, or is for another kind of model")
        outputs, width = family.shape(len(self.schema.classes or ())), self.schema.width
        shapes = {"coef": (*outputs, width), "intercept": outputs}
        if self.fill is not None:
            shapes["fill"] = (width,)
        held = self.statistics.held if self.statistics else ()
        if not set(held) <= set(range(width) if held else ()):
            raise ValueError("its reference levels are not among its features")
        if self.covariance is not None:
            contrasts = len(family.contrast(np.zeros(outputs or 1)))
            shapes["covariance"] = (contrasts * (width + 1 - len(held)),) * 2
        for name, shape in shapes.items():
            array = getattr(self, name)
            if array is None or array.shape != shape or array.dtype.kind not in "fi":
                raise ValueError(f"`{name}` should be numbers of shape {shape}")

    def predict(self, X: Any, *, file: FileOptions | None = None) -> NDArray[Any]:
        """The class or the value of each row.

        X is the path of a data file (written as `file` says) or a data frame, whose columns are
        found by name and prepared as in training; or an array or a sparse matrix with one column
        for each of `features`.
        """
        predicted, classes = self._predicted(X, file), self.classes
        return predicted if classes is None else np.asarray(classes[predicted.argmax(axis=1)])

    def predict_proba(self, X: Any, *, file: FileOptions | None = None) -> Vector:
        """For each row, the probability of each of `classes`. X is as for `predict`."""
        if self.classes is None:
            raise InputError(f"a {self.kind} model gives no probabilities")
        return self._predicted(X, file)

    def summary(self) -> Summary:
        """The coefficient table, with standard errors if the fit was not penalised."""
        if self.coef is None:
            raise InputError(f"a {self.kind} model has no coefficient table; its solution is `x`")
        family, coef, intercept, schema = linear_parts(self)
        weights = np.column_stack([np.atleast_1d(intercept), np.atleast_2d(coef)])
        target = self.table.target if self.table else None
        title = f"{self.kind} model" + (f" of {target}" if target else "")
        return tabulate(family, schema, weights, self.covariance, self.statistics, title)

    def to_sklearn(self) -> Any:
        """A fitted scikit-learn estimator, for arrays with the columns in `features`."""
        family, coef, intercept, schema = linear_parts(self)
        estimator = family.twin()
        if family.classifies:
            estimator.classes_ = self.classes
        estimator.intercept_ = intercept.copy() if intercept.ndim else float(intercept)
        estimator.coef_, estimator.n_features_in_ = coef.copy(), schema.width
        if schema.columns is not None:  # so that it refuses a frame whose columns are out of order
            estimator.feature_names_in_ = np.array(schema.feature_names(), dtype=object)
        return estimator

    def _prepare(self, X: Any, file: FileOptions) -> Iterator[Prepared]:
        schema, table = linear_parts(self).schema, self.table or TableOptions()
        if table.missing == "drop":  # an array of predictions has no place for a gap
            table = TableOptions(target=table.target)
        if isinstance(X, str | os.PathLike):
            return prepare_file(Path(X), schema, table, file, with_target=False)
        if schema.columns is not None and hasattr(X, "columns"):
            from peerd.readers.frames import FrameSource

            return prepare(FrameSource(X), schema, table, with_target=False)
        source = ArraySource("the data", X, None, None, borrowed=False)
        return prepare(source, schema, table, with_target=False)

    def _predicted(self, X: Any, file: FileOptions | None) -> Vector:
        family, _, _, schema = linear_parts(self)
        parts = [scores(self, rows.X) for rows in self._prepare(X, file or FileOptions())]
        return family.predict(np.concatenate(parts or [scores(self, np.empty((0, schema.width)))]))


def _decoded(text: NDArray[Any] | None, kind: type[T]) -> T | None:
    return None if text is None else msgspec.json.decode(text.item(), type=kind)


class LinearParts(NamedTuple):
    family: Family
    coef: Vector
    intercept: Vector
    schema: Schema


def linear_parts(model: Model) -> LinearParts:
    if model.coef is None or model.intercept is None or model.schema is None:
        raise InputError(f"a {model.kind} model makes no predictions; its solution is `x`")
    return LinearParts(FAMILIES[model.kind], model.coef, np.asarray(model.intercept), model.schema)


def scores(model: Model, X: Matrix) -> Vector:
    """Prepared rows' linear predictors, with a column for each row of `coef` if it has rows."""
    _, coef, intercept, _ = linear_parts(model)
    rows, columns, _ = not_finite(X)
    if len(rows):
        X = X.copy()
        X[rows, columns] = 0.0 if model.fill is None else model.fill[columns]
    result: Vector = X @ coef.T + intercept
    return result
