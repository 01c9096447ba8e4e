"""The page of a plan's answers, in the order of a paper."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from peerd.core.files import replacing
from peerd.report.answer_plots import FILES, plots_of
from peerd.report.page import template
from peerd.report.pictures import save
from peerd.study.presenting import Answered, presented

_FIRST = {"flow": -2, "describe": -1}


class Asking(NamedTuple):
    """How the answers came about."""

    title: str
    plan: str | None  # None if the file is no longer what was asked
    sites: Sequence[str]
    seconds: float


def write_study(answers: Mapping[str, Answered], asking: Asking, out: Path) -> Path:
    """Each answer has its folder in `out` already, and gets its plots there."""
    sections = []
    for name, answer in sorted(answers.items(), key=lambda item: _FIRST.get(item[1].kind, 0)):
        save(plots := plots_of(answer), out / name, FILES)
        sections.append((name, answer, presented(answer), plots))
    page = template("study.html").render(asking=asking, sections=sections)
    with replacing(path := out / "report.html") as file:
        file.write(page.encode(errors="replace"))
    return path
