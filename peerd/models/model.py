"""A fitted model: saved, loaded and applied to new rows."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from peerd.core.errors import InputError
from peerd.core.files import replacing
from peerd.core.vectors import Vector
from peerd.models.coefficient_table import Summary, tabulate
from peerd.models.families import FAMILIES
from peerd.models.fit_statistics import Statistics
from peerd.models.labelling import layout_of
from peerd.models.prediction import Extras, Predictor
from peerd.tables import FileOptions, Schema, TableOptions
from peerd.tables.readers.arrays import load_arrays

T = TypeVar("T")

FORMAT = 3  # which only a formula, derived columns and the latest families need
# These are written as format 1 wherever a reader of that would predict rightly from them.
_FIRST_KINDS = ("logistic", "ridge", "quadratic", "custom")
_WITHOUT_TABLE = ("quadratic", "custom")
_NO_EXTRAS = Extras()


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
    extras: Extras = field(default=_NO_EXTRAS, repr=False)

    @property
    def features(self) -> list[str] | None:
        """The name of each column of `coef`."""
        return None if self.schema is None else self.extras.feature_names(self.schema)

    @property
    def classes(self) -> NDArray[Any] | None:
        """The labels of a `logistic` or `ordinal` model, in the order of its probabilities."""
        if self.schema is None or self.schema.classes is None:
            return None
        return np.array(self.schema.classes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file that NumPy opens without pickle."""
        with replacing(Path(path)) as file:
            write_model(self, file)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        path = Path(path)
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a peer's model.npz in it")
        return cls._read(path, None)

    @classmethod
    def _read(cls, path: Path, raw: bytes | None) -> "Model":
        names = ("format", "kind", "x", "coef", "intercept", "fill", "schema", "table")
        arrays = load_arrays(path, (*names, "covariance", "statistics", "extras"), raw)
        if "format" not in arrays:
            raise InputError(f"{path} is not a model saved by peerd")
        try:
            if (found := int(arrays["format"].item())) > FORMAT:
                raise InputError(
                    f"{path} has format {found}, and this peerd reads format {FORMAT}. "
                    "Upgrade peerd"
                )
            table = _decoded(arrays.get("table"), TableOptions)
            model = cls(
                arrays["x"],
                arrays["kind"].item(),
                arrays.get("coef"),
                arrays.get("intercept"),
                _decoded(arrays.get("schema"), Schema),
                arrays.get("fill"),
                table and msgspec.structs.replace(table, features=table.features or None),
                arrays.get("covariance"),
                _decoded(arrays.get("statistics"), Statistics),
                _decoded(arrays.get("extras"), Extras) or _NO_EXTRAS,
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
        outputs = family.shape(len(self.schema.classes or ()))
        if (expansion := self.extras.expansion) is not None:
            expansion.check(self.schema)
        width = self.extras.width(self.schema) + len(self.extras.sites)
        rows = (1,) if family.is_ordered else outputs
        shapes = {"coef": (*rows, width), "intercept": outputs}
        if self.fill is not None:
            shapes["fill"] = (width,)
        held = self.statistics.held if self.statistics else ()
        if not set(held) <= set(range(width) if held else ()):
            raise ValueError("its reference levels are not among its features")
        if self.covariance is not None:
            has_intercept = expansion.has_intercept if expansion else True
            has_intercept &= family.has_intercept
            contrasts = len(family.contrast(np.zeros(rows or 1)))
            intercepts = outputs[0] if family.is_ordered else has_intercept
            shapes["covariance"] = (contrasts * (width + intercepts - len(held)),) * 2
        for name, shape in shapes.items():
            array = getattr(self, name)
            if array is None or array.shape != shape or array.dtype.kind not in "fi":
                raise ValueError(f"`{name}` should be numbers of shape {shape}")

    def predict(
        self,
        X: Any,
        *,
        file: FileOptions | None = None,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        site: int | str | None = None,
    ) -> NDArray[Any]:
        """The class, the mean or the relative hazard of each row.

        X is the path of a data file (written as `file` says) or a data frame, whose columns are
        found by name and prepared as in training; or an array or a sparse matrix with one column
        for each of `features` but the sites. `exposure` and `offset` stand in for those columns.
        """
        predicted = self._predicted(X, file, {"exposure": exposure, "offset": offset}, site)
        classes = self.classes
        return predicted if classes is None else np.asarray(classes[predicted.argmax(axis=1)])

    def predict_proba(
        self,
        X: Any,
        *,
        file: FileOptions | None = None,
        offset: ArrayLike | None = None,
        site: int | str | None = None,
    ) -> Vector:
        """For each row, the probability of each of `classes`. X is as for `predict`."""
        if self.classes is None:
            raise InputError(f"a {self.kind} model gives no probabilities")
        return self._predicted(X, file, {"offset": offset}, site)

    def summary(self) -> Summary:
        """The coefficient table, with standard errors if the fit was not penalised."""
        if self.coef is None:
            raise InputError(f"a {self.kind} model has no coefficient table; its solution is `x`")
        own = predictor(self)
        weights = np.atleast_1d(own.intercept), np.atleast_2d(own.coef)
        layout, known = layout_of(own), self.statistics
        title = f"{self.kind} model" + (f" of {layout.target}" if layout.target else "")
        if known is not None and known.strata is None and "strata" in own.family.takes:
            known = msgspec.structs.replace(known, strata=("site", *self.extras.roles.strata))
        return tabulate(own.family, layout, *weights, self.covariance, known, title)

    def to_sklearn(self) -> Any:
        """A fitted scikit-learn estimator, for arrays with the columns in `features`.

        With an exposure, it predicts the rate.
        """
        own, known = predictor(self), self.statistics or Statistics(rows=0)
        estimator = own.family.twin(known.l1, known.l2)
        if estimator is None or self.extras.roles.offset:
            what = f"a {self.kind} model" if estimator is None else "a model with an offset"
            raise InputError(f"scikit-learn has no estimator for {what}; use `predict`")
        if own.family.classifies:
            estimator.classes_ = self.classes
        estimator.intercept_ = own.intercept.copy() if own.intercept.ndim else float(own.intercept)
        estimator.coef_, estimator.n_features_in_ = own.coef.copy(), own.coef.shape[-1]
        if own.schema.columns is not None:  # so that it refuses a frame in another order
            estimator.feature_names_in_ = np.array(self.features, dtype=object)
        return estimator

    def _predicted(
        self, X: Any, file: FileOptions | None, given: dict[str, Any], site: int | str | None
    ) -> Vector:
        own = predictor(self, site)
        beside: dict[str, Any] = {}
        for role, values in given.items():
            if values is not None and not getattr(self.extras.roles, role):
                raise InputError(f"this model was fitted with no {role}")
            beside |= {} if values is None else {getattr(self.extras.roles, role): values}
        if own.table.missing == "drop":  # an array of predictions has no place for a gap
            own = replace(own, table=TableOptions(target=own.table.target))
        intercept = own.intercept_at_site()
        parts = [np.empty((0, *intercept.shape))]
        for rows in own.rows(X, file or FileOptions(), beside):
            if not rows.usable.all():
                row = rows.row_numbers[np.argmin(rows.usable)]
                raise InputError(f"row {row} lacks its offset or exposure; fill it in")
            parts.append(own.scores(rows, intercept))
        return own.family.predict(np.concatenate(parts))


def read_model(raw: bytes) -> Model:
    return Model._read(Path("the answer's model"), raw)


def write_model(model: Model, file: BinaryIO) -> None:
    is_first = model.kind in _FIRST_KINDS and not model.extras.changes_scores
    least = 1 if is_first else FAMILIES[model.kind].format
    arrays: dict[str, Any] = {
        "format": FORMAT if model.extras.recipe.computes else least,
        "kind": model.kind,
        "x": model.x,
        "coef": model.coef,
        "intercept": model.intercept,
        "features": model.features,
        "classes": model.classes,
        "fill": model.fill,
        "covariance": model.covariance,
    }
    if model.statistics is not None:
        arrays["statistics"] = msgspec.json.encode(model.statistics).decode()
    if model.extras != _NO_EXTRAS:
        arrays["extras"] = msgspec.json.encode(model.extras).decode()
    if model.schema is not None:
        arrays["schema"] = msgspec.json.encode(model.schema).decode()
    if model.table is not None:
        # A subclass's own settings, such as paths, are not part of the model.
        table = {name: getattr(model.table, name) for name in TableOptions.__struct_fields__}
        table["features"] = table["features"] or ()  # as every format has them
        arrays["table"] = msgspec.json.encode(table).decode()
    np.savez(file, **{name: value for name, value in arrays.items() if value is not None})


def _decoded(text: NDArray[Any] | None, kind: type[T]) -> T | None:
    return None if text is None else msgspec.json.decode(text.item(), type=kind)


def predictor(model: Model, site: int | str | None = None) -> Predictor:
    if model.coef is None or model.intercept is None or model.schema is None:
        raise InputError(f"a {model.kind} model makes no predictions; its solution is `x`")
    own = FAMILIES[model.kind], model.coef, np.asarray(model.intercept), model.schema, model.fill
    return Predictor(*own, model.table or TableOptions(), model.extras, model.extras.site_id(site))
