"""The data sets of a SAS transport file. ReadStat would read later ones as rows of the first."""

import mmap
import re
from pathlib import Path

_CARD = 80
# Two cards in a row, which no data holds by chance. Files that were joined repeat the library's.
_HEADERS = re.compile(
    rb"HEADER RECORD\*{7}(?:LIB(?:RARY|V8  ) HEADER RECORD!{7}"
    rb"|MEMB(?:ER|V8)  HEADER.{46}HEADER RECORD\*{7}DSC(RPTR|PTV8).{53}.{8}(.{32}))",
    re.DOTALL,
)


def members(path: Path) -> list[tuple[str, tuple[int, int]]]:
    """Each data set's name, and where its bytes start and end."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
        found = [(m.start(), m[1], m[2]) for m in _HEADERS.finditer(raw) if not m.start() % _CARD]
        ends = [start for start, _, _ in found] + [len(raw)]
    return [
        (name[: 8 if version == b"RPTR" else 32].decode("latin-1").strip(), (start, end))
        for (start, version, name), end in zip(found, ends[1:], strict=True)
        if version
    ]
