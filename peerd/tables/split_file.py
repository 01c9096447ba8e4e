"""One file for a whole swarm: the first peer reads it, and pipes the others their parts.

A part is a header of msgpack, which names only the classes listed here, and then its arrays.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, BinaryIO

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerd.tables.gaps import Dropped, Names
from peerd.tables.notices import Notice
from peerd.tables.readers.batch import Batch, Coded
from peerd.tables.roles import Roles
from peerd.tables.shard import Header, Indexing, Shard, Spelling

_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Shard, Batch, Coded, Header, Indexing, Names, Dropped, Spelling, Roles, Notice)
}


def own_part(read: Callable[[], Shard], index: int, count: int, pipes: Sequence[int]) -> Shard:
    """The first peer's `pipes` lead to each of the others, and theirs comes from it.

    A peer that is handed nothing reads the file itself, and so meets the same error as the first.
    """
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(open(pipe, "rb" if index else "wb", 0)) for pipe in pipes]
        if index:
            with contextlib.suppress(EOFError):
                for file in files:
                    return _receive(file)
        whole = read()
        for other, file in enumerate([] if index else files, 1):
            with contextlib.suppress(BrokenPipeError):  # the launcher reports a peer that has died
                _send(whole.part(other, count), file)
        return whole.part(index, count)


def _send(shard: Shard, file: BinaryIO) -> None:
    arrays: list[NDArray[Any]] = []

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays.append(np.ascontiguousarray(value))
            return ["array", value.dtype.str, value.shape]
        if isinstance(value, str):  # a path need not be UTF-8
            return value.encode(errors="surrogatepass")
        if hasattr(value, "indptr"):
            return ["sparse", *map(plain, ((value.data, value.indices, value.indptr), value.shape))]
        if isinstance(value, msgspec.Struct):
            return [type(value).__name__, *map(plain, msgspec.structs.asdict(value).items())]
        if dataclasses.is_dataclass(value):
            names = [field.name for field in dataclasses.fields(value) if field.init]
            return [type(value).__name__, *(plain((name, getattr(value, name))) for name in names)]
        if isinstance(value, Mapping):
            return ["dict", *map(plain, value.items())]
        if isinstance(value, Sequence):
            return ["tuple" if isinstance(value, tuple) else "list", *map(plain, value)]
        return value.item() if isinstance(value, np.generic) else value

    header = msgspec.msgpack.encode(plain(shard))
    for rest in (memoryview(len(header).to_bytes(8) + header), *map(_bytes_of, arrays)):
        while rest:
            rest = rest[file.write(rest) :]


def _receive(file: Any) -> Shard:
    def filled(shape: Any, dtype: str = "u1") -> NDArray[Any]:
        rest = _bytes_of(array := np.empty(shape, dtype))
        while rest:
            if not (count := file.readinto(rest)):
                raise EOFError
            rest = rest[count:]
        return array

    def built(value: Any) -> Any:
        if not isinstance(value, list):
            return value.decode(errors="surrogatepass") if isinstance(value, bytes) else value
        kind, *parts = value
        if kind == "array":
            return filled(parts[1], parts[0])
        parts = list(map(built, parts))
        if kind == "sparse":
            from scipy import sparse

            return sparse.csr_array(*parts)
        if kind in _CLASSES:
            return _CLASSES[kind](**dict(parts))
        return {"dict": dict, "tuple": tuple, "list": list}[kind](parts)

    shard: Shard = built(msgspec.msgpack.decode(filled(int.from_bytes(filled(8).data)).data))
    return shard


def _bytes_of(array: NDArray[Any]) -> memoryview:
    return array.reshape(-1).view(np.uint8).data
