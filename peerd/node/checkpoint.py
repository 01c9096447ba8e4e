"""The checkpoint file: a line that names the format, a CRC-32, and a msgpack map."""

import re
import struct
import zlib
from pathlib import Path

import msgspec

from peerd.core.errors import InputError
from peerd.core.files import replacing
from peerd.node.state import Checkpoint

FORMAT = 1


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
