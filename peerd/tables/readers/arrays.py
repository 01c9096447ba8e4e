"""Tables that are already arrays: in memory, or in an .npz file."""

import io
import sys
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.tables.readers.batch import Batch, Coded, Matrix, Selection, Source
from peerd.tables.readers.labels import canonical, spelling, tidy


def load_arrays(
    path: Path, wanted: Sequence[str], raw: bytes | None = None
) -> dict[str, NDArray[Any]]:
    """Those of the `wanted` arrays that an .npz file, or its `raw` bytes, holds. With no pickle."""
    try:
        with (
            path.open("rb") if raw is None else io.BytesIO(raw) as file,
            np.lib.npyio.NpzFile(file, allow_pickle=False) as archive,
        ):
            return {name: np.asarray(archive[name]) for name in wanted if name in archive}
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        if "allow_pickle" in str(error):
            raise InputError(
                f"{path} holds Python objects, which peerd never unpickles. Save numbers or "
                "text, as with y.astype(str); save a sparse matrix as LIBSVM"
            ) from error
        raise InputError(f"{path} is damaged, cut short or not an .npz file") from error


def read_npz(path: Path) -> "ArraySource":
    arrays = load_arrays(path, ("X", "y", "features"))
    if "X" not in arrays:
        raise InputError(
            f"{path} has no array `X`. Write it with numpy.savez(path, X=X, y=y); "
            "if it is a zip archive of a table, unpack it"
        )
    features = arrays["features"].ravel().tolist() if "features" in arrays else None
    return ArraySource(str(path), arrays["X"], arrays.get("y"), features, borrowed=False)


def frame_names(X: Any) -> list[str] | None:
    """The column names of a data frame, if X is one and they are all text."""
    # On the type, since pandas would offer a column of this name as an attribute.
    names = X.column_names if hasattr(type(X), "column_names") else getattr(X, "columns", [0])
    return list(names) if all(isinstance(name, str) for name in names) else None


def without_na(values: NDArray[Any]) -> NDArray[Any]:
    """With None for pandas' own marks of a missing value, which NumPy cannot convert."""
    pandas = sys.modules.get("pandas")
    if values.dtype.kind == "O" and pandas and (absent := pandas.isna(values)).any():
        values = values.copy(order="K")
        values[absent] = None
    return values


def as_floats(values: Any, what: str, *, copy: bool) -> Matrix:
    """Dense or sparse `values` as float64, with None and masked entries as NaN."""
    try:
        if not hasattr(values, "tocsr") and not np.ma.isMaskedArray(values):
            values = without_na(np.asarray(values))
        if values.dtype.kind in "cmMV":
            raise TypeError(values.dtype)
        if hasattr(values, "tocsr"):
            from scipy import sparse

            matrix = sparse.csr_array(values, dtype=np.float64, copy=True)
            matrix.sum_duplicates()
            return matrix
        return np.ma.filled(values.astype(np.float64, copy=copy), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold real numbers only, in rows of one length") from error


def verbatim(texts: Sequence[str | None]) -> list[str | None]:
    """A caller's own strings as labels. Those that look the same become the first of them."""
    first: dict[str, str] = {}
    return [None if text is None else first.setdefault(tidy(text), text) for text in texts]


def coded(values: NDArray[Any], in_memory: bool = False) -> Coded:
    typed = values.dtype.kind not in "SU"
    if values.dtype.kind == "O":  # np.unique cannot order mixed types
        typed = not all(isinstance(value, str | bytes | None) or value != value for value in values)
        text = canonical if typed else _text
        values = np.array(["" if value is None else text(value) for value in values], dtype=str)
    distinct, indices = np.unique(values, return_inverse=True)
    labels = [None if canonical(x) in ("", "nan", "<NA>") else _text(x) for x in distinct]
    if typed:
        labels = [label and canonical(label) for label in labels]
    elif in_memory:
        labels = verbatim(labels)
    else:
        labels = [label and spelling(tidy(label)) for label in labels]
    return Coded.of(labels, indices, typed)


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class Targets:
    """A `y` that comes beside its rows."""

    def __init__(self, source: str, y: ArrayLike, rows: int, *, in_memory: bool) -> None:
        self._source, self._in_memory = source, in_memory
        if np.ma.isMaskedArray(y):
            y = np.where(np.ma.getmaskarray(y), np.array(None), np.asarray(y).astype(object))
        given = without_na(np.asarray(y))
        if given.shape not in ((rows,), (rows, 1)):
            raise InputError(f"{source}: X has {rows} rows, but y has shape {given.shape}")
        self.values = given.ravel()

    def read(self, classify: bool) -> Coded | Vector:
        y, what = self.values, f"{self._source}: y, as a target without classes,"
        return coded(y, self._in_memory) if classify else as_floats(y, what, copy=True)


class ArraySource(Source):
    """X, and y if there is one. What is `borrowed` from a caller is copied."""

    target_apart = True

    def __init__(
        self,
        name: str,
        X: Matrix,
        y: ArrayLike | None,
        features: Sequence[str | bytes] | None,
        *,
        borrowed: bool,
    ) -> None:
        super().__init__(name)
        if features is None and all(isinstance(c, str) for c in getattr(X, "columns", [0])):
            features = list(X.columns)
        self._X = as_floats(X, f"{name}: X", copy=borrowed)
        # As float64, a float32 level would gain digits and a long identifier would lose some.
        exact = isinstance(X, np.ndarray) and X.dtype.kind in "fiuSU" and features is not None
        self._stored = np.asarray(X) if exact and not np.ma.isMaskedArray(X) else self._X
        if self._X.ndim != 2 or self._X.shape[1] == 0:
            raise InputError(f"{name}: X must be rows × columns, but has shape {self._X.shape}")
        rows, self.width = self._X.shape
        self._y = None if y is None else Targets(name, y, rows, in_memory=borrowed)
        if features is not None:
            self.columns = [
                tidy(f.decode(errors="replace") if isinstance(f, bytes) else str(f))
                for f in features
            ]
            if len(self.columns) != self.width or not all(self.columns):
                raise InputError(f"{name}: `features` must name each of X's {self.width} columns")

    def as_columns(self, target: str) -> dict[str, Any] | None:
        if self.columns is None or not isinstance(self._stored, np.ndarray):
            return None
        columns = dict(zip(self.columns, self._stored.T, strict=True))
        return columns if self._y is None else columns | {target: self._y.values}

    def batches(self, selection: Selection) -> Iterator[Batch]:
        X = self._X
        target = None if self._y is None else self._y.read(selection.classify)
        picked = self._stored[:, selection.categorical]
        picked = picked if isinstance(picked, np.ndarray) else picked.toarray()
        if selection.numeric not in (None, list(range(self.width if self.columns else 0))):
            X = X[:, selection.numeric]
        yield Batch(X, list(map(coded, picked.T)), target, np.arange(1, X.shape[0] + 1))
