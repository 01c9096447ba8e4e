"""LIBSVM files, `label index:value ...`, through scikit-learn's parser."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from peerd.core.errors import InputError
from peerd.core.limits import MAX_DIMENSION
from peerd.tables.readers import text_blocks
from peerd.tables.readers.batch import Batch, Coded, Selection, Source, place
from peerd.tables.readers.labels import canonical, fold, quote, tidy
from peerd.tables.readers.options import FileOptions, setting

_ROW = re.compile(r"\s*[-+.\d][^\s:;]*\s+(qid:\d+\s+)?\d+:[^\s:;]+(\s|$)")
_COMMENT = re.compile(r"# ?column indices are (zero|one).based")


def looks_like_libsvm(head: str) -> bool:
    """Whether the first line that holds more than a label is a row of `index:value` pairs."""
    for line in head.splitlines():
        if len(line.partition("#")[0].split(maxsplit=1)) > 1:
            # A table with a date and a time looks alike, but its header comes first.
            return _ROW.match(line) is not None
        if not re.fullmatch(r"[-+.\deE]*", line.partition("#")[0].strip()):
            return False
    return False


def _parse(lines: list[bytes]) -> tuple[Any, Any]:
    from sklearn.datasets import load_svmlight_file

    X, y = load_svmlight_file(io.BytesIO(b"\n".join(lines)), zero_based=True)
    return X, y


class LibsvmSource(Source):
    """Yields each index as it is written, since the base is known only once peers have met."""

    target_apart = True

    def __init__(self, path: Path, file: FileOptions) -> None:
        super().__init__(str(path))
        self.stated_base: int | None = file.index_base
        self.highest = 0
        self.uses_zero = False
        self._path = path
        self._encoding = file.encoding
        self.comment_base: int | None = None  # as scikit-learn notes it, unless a setting differs
        if comment := _COMMENT.search(fold(tidy(text_blocks.head(path, file.encoding, 100)))):
            base = int(comment[1] == "one")
            if file.index_base is None:
                self.comment_base = base
            elif file.index_base != base:
                self.warn(
                    f"{path} says that its indices start at {base}, but is read with "
                    f"index_base = {file.index_base}. If the file is right, remove that setting",
                    "index_base",
                )

    def assume_base(self, base: int) -> None:
        """Take this for the first index, unless a setting or the file names one."""
        if self.stated_base is None:
            self.stated_base = base if self.comment_base is None else self.comment_base

    def batches(self, selection: Selection) -> Iterator[Batch]:
        from scipy import sparse

        first = 1
        for block in text_blocks.blocks(self._path, self._encoding):
            lines = [line.partition(b"#")[0].strip() for line in block.splitlines()]
            row_numbers = first + np.flatnonzero([bool(line) for line in lines])
            first += len(lines)
            if not (lines := [line for line in lines if line]):
                continue
            try:
                X, y = _parse(lines)
            except (ValueError, OverflowError):
                X, y = _parse(list(map(self._mend, lines, row_numbers.tolist())))
            if X.shape[1] > MAX_DIMENSION + 1:
                raise InputError(f"{self.name} has an index above the limit of {MAX_DIMENSION:,}")
            self.highest = max(self.highest, X.shape[1] - 1)
            if X.nnz and X.indices.min() == 0:
                self.uses_zero = True
                if self.comment_base == 1:
                    self.comment_base = None
                    self.warn(
                        f"{self.name} says that its indices start at 1, but has the index 0",
                        "index_base",
                    )
                if self.stated_base == 1:
                    row = row_numbers[np.searchsorted(X.indptr, X.indices.argmin(), "right") - 1]
                    raise InputError(
                        f"{place(self.name, row)} has the index 0, but indices were to start "
                        f"at 1. If they start at 0, set {setting('index_base', 0)} for this file "
                        "alone, and not for those that start at 1"
                    )
            if selection.classify:
                distinct, indices = np.unique(y, return_inverse=True)
                labels = [None if np.isnan(value) else canonical(value) for value in distinct]
                y = Coded.of(labels, indices, typed=True)
            # The parser's 64-bit indices would make the matrix a third larger.
            arrays = (X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32))
            yield Batch(sparse.csr_array(arrays, shape=X.shape), [], y, row_numbers)

    def _mend(self, line: bytes, row: int) -> bytes:
        """The line with its pairs in the order that the parser needs, or what is wrong with it."""
        label, *pairs = line.decode().replace("−", "-").split() or [""]
        found: dict[int, str] = {}
        token, problem = label, "is not a numeric label"
        try:
            float(label.encode())
            problem = "is not an index:value pair with a new index"
            for token in pairs:
                index, value = token.encode().split(b":")
                float(value)
                if index != b"qid":
                    if int(index) in found or not 0 <= int(index) <= MAX_DIMENSION:
                        raise ValueError(index)
                    found[int(index)] = token
        except ValueError:
            where = place(self.name, row)
            advice = f"If the file is a table, not LIBSVM, set {setting('format', 'csv')}"
            raise InputError(
                f"{where}: {quote(token)} {problem}. {advice}",
                shared=f"{where}: an entry {problem}",
            ) from None
        return " ".join([label, *(found[index] for index in sorted(found))]).encode()
