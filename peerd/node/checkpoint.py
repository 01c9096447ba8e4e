"""A checkpoint's records, which peers also hand each other in the greeting, and its file.

The file is a line that names the format, a CRC-32, and a msgpack map.
"""

import hashlib
import operator
import re
import struct
import zlib
from pathlib import Path

import msgspec
from msgspec.structs import astuple

from peerd.core.errors import InputError
from peerd.core.files import replacing
from peerd.core.vectors import from_bytes
from peerd.models.fitting.terms import Terms
from peerd.models.inference.findings import Findings
from peerd.solver.run import Ending, Progress, Search

FORMAT = 1
# Changing these changes where a run ends, not what it solves.
STOPPING_KEYS = ("solver.tolerance", "solver.max_iterations")


class Origin(msgspec.Struct, frozen=True):
    """Which problem a replica belongs to."""

    settings: dict[str, str]
    data: dict[int, str]  # each peer's fingerprint

    def digest(self) -> str:
        settings = sorted(item for item in self.settings.items() if item[0] not in STOPPING_KEYS)
        record = msgspec.json.encode([settings, sorted(self.data.items())])
        return hashlib.sha256(record).hexdigest()[:16]

    def checksum(self) -> int:
        """Positive, and unlike the digest it covers where the run ends."""
        record = repr([self.digest(), *map(self.settings.get, STOPPING_KEYS)]).encode()
        return 1 + int.from_bytes(hashlib.sha256(record).digest()[:7])

    def stops_like(self, settings: dict[str, str]) -> bool:
        return all(self.settings.get(key) == settings.get(key) for key in STOPPING_KEYS)

    def difference(self, other: "Origin") -> str | None:
        """What makes `other`, which may list fewer peers, another problem."""
        for key in sorted({*self.settings, *other.settings} - set(STOPPING_KEYS)):
            if self.settings.get(key) != other.settings.get(key):
                return f"{key} has changed"
        for peer, fingerprint in sorted(other.data.items()):
            if self.data.get(peer) != fingerprint:
                return f"peer {peer}'s data has changed"
        return None


class Snapshot(msgspec.Struct, frozen=True, kw_only=True):
    """A point that any peer can go on from."""

    origin: Origin
    terms: Terms | None
    x: memoryview  # of the replica itself, since a copy would be held all through a save
    iterations: int
    rounds: int
    syncs: int
    loss: float | None
    gradient_norm: float | None
    initial_norm: float | None
    search: Search | None = None
    ending: Ending | None = None
    bounds: dict[str, float] | None = None
    method: str | None = None  # that ended it; early checkpoints do not say
    findings: Findings | None = None
    warnings: list[str] = []
    masked: bool = False  # whether every sum so far was

    @classmethod
    def of(
        cls, origin: Origin, terms: Terms | None, progress: Progress, masked: bool
    ) -> "Snapshot":
        return cls(
            origin=origin,
            terms=terms,
            masked=masked,
            **{**vars(progress), "x": progress.x.astype("<f8", copy=False).data.cast("B")},
        )

    def progress(self) -> Progress:
        fields = {name: getattr(self, name) for name in Progress.__dataclass_fields__}
        return Progress(**{**fields, "x": from_bytes(bytes(self.x))})


class Account(msgspec.Struct):
    """What one peer has spent on a run, over all its restarts."""

    cheap_bytes: int = 0
    reliable_bytes: int = 0
    load_s: float = 0.0
    wait_s: float = 0.0
    solve_s: float = 0.0
    gradient_s: float = 0.0
    network_s: float = 0.0

    def __add__(self, other: "Account") -> "Account":
        # Unpacking an iterator would leave a tuple on CPython's free list each time, up to 190 kB.
        return Account(*list(map(operator.add, astuple(self), astuple(other))))


class Checkpoint(msgspec.Struct, frozen=True):
    snapshot: Snapshot
    account: Account
    accuracy: float | None = None
    doubt: str | None = None  # why this result is not to be given again without a greeting
    # Of this peer's data. Its origin has what the others were told, which keys disguise.
    fingerprint: str | None = None


class DamagedError(ValueError):
    pass


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    body = msgspec.msgpack.encode(checkpoint)
    with replacing(path) as file:
        file.write(b"peerd checkpoint %d\n" % FORMAT + struct.pack("<I", zlib.crc32(body)))
        file.write(body)


def read_checkpoint(path: Path) -> Checkpoint | None:
    try:
        raw = path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from error
    header = re.match(rb"peerd checkpoint (\d{1,6})\n(....)", raw, re.DOTALL)
    if header is None:
        raise DamagedError("it does not start like a checkpoint")
    if int(header[1]) > FORMAT:
        raise InputError(
            f"the checkpoint {path} was written by a later peerd; upgrade, or pass --fresh"
        )
    body = memoryview(raw)[header.end() :]
    if struct.pack("<I", zlib.crc32(body)) != header[2]:
        raise DamagedError("its checksum is wrong")
    try:
        return msgspec.msgpack.decode(body, type=Checkpoint)
    except msgspec.DecodeError as error:
        raise DamagedError(str(error)) from error
