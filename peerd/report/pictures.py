"""A figure as SVG: in the page, and in a file for the paper."""

import base64
import io
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import matplotlib
from matplotlib.figure import Figure

from peerd.core.files import replacing, writing


class Picture(NamedTuple):
    stem: str  # of its file
    svg: bytes
    caption: str
    is_small: bool = False  # so that several stand in a row

    @property
    def address(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


def picture(stem: str, figure: Figure, caption: str = "", *, is_small: bool = False) -> Picture:
    svg = io.BytesIO()
    # As text, a label is drawn by the browser, whose fonts have letters that matplotlib's lack.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return Picture(stem, svg.getvalue(), caption, is_small)


def save(pictures: Iterable[Picture], folder: Path, ours: re.Pattern[str], lead: str = "") -> None:
    """Earlier files whose names are `ours`, after the `lead`, go, lest they pass for new."""
    with writing(folder):
        for old in list(folder.iterdir()):
            if old.name.startswith(lead) and ours.fullmatch(old.name.removeprefix(lead)):
                old.unlink()
    for one in pictures:
        with replacing(folder / f"{lead}{one.stem}.svg") as file:
            file.write(one.svg)
