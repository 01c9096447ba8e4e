"""An analyst's handle on a study."""

import contextlib
import copy
import os
import sys
import weakref
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import msgspec

from peerd.api.answer import Answer, answer_of
from peerd.api.background import Background
from peerd.core.errors import HeldError, error_for
from peerd.core.text import printable
from peerd.node.config import Config, load_config, read_toml
from peerd.node.serving.client import Client, Progress
from peerd.node.serving.opening_up import open_client
from peerd.node.site import Site
from peerd.study.analyses import question_of
from peerd.study.plan import check_narrowing, questions_of, within
from peerd.study.question import Question

PathLike = str | os.PathLike[str]

_LOOK_S = 3.0


class _Link:
    """Shared by a study and all that are narrowed from it. It closes when the last one goes."""

    def __init__(self, background: Background) -> None:
        self.background = background
        self.close = weakref.finalize(self, background.close)


class Study:
    """From `connect` or `local_study`. `where` and `derive` give a narrower one, and leave this."""

    def __init__(self, config: Config, background: Background, wait: float | None = None) -> None:
        self._config, self._link, self._wait = config, _Link(background), wait
        self._shared: dict[str, Any] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        sites = ", ".join(self._config.recipe.sites.values())
        filters = "".join(f"; where {text}" for text in self._shared.get("where", ()))
        return printable(f"<a study of the sites {sites}{filters}>")

    def close(self) -> None:
        self._link.close()

    @property
    def columns(self) -> dict[str, dict[str, Any]]:
        """The codebook."""
        columns: dict[str, dict[str, Any]] = msgspec.json.decode(
            msgspec.json.encode(self._config.recipe.columns)
        )
        return columns

    @property
    def sites(self) -> dict[str, bool]:
        """Whether each is up, by its name."""
        found = self._link.background.call(lambda client: client.present(_LOOK_S))
        return {name: found[site] is None for site, name in self._config.recipe.sites.items()}

    def where(self, *conditions: str) -> Self:
        return self._narrowed({"where": list(conditions)})

    def derive(self, columns: Mapping[str, str] | None = None, /, **named: str) -> Self:
        return self._narrowed({"derive": {**(columns or {}), **named}})

    def fit(self, formula: str | None = None, **settings: Any) -> Answer:
        """`settings` are the keys of `[problem]` and `[solver]`."""
        return self._one("fit", {"formula": formula, **settings})

    def flow(self, **settings: Any) -> Answer:
        """The rows that are left after each condition of `where`."""
        return self._one("flow", settings)

    def describe(self, columns: str | Sequence[str] | None = None, **settings: Any) -> Answer:
        """A Table 1, by default of all columns. It takes `by`, `weights` and `weight_kind`."""
        return self._one("describe", {"columns": columns, **settings})

    def compare(self, formulas: Sequence[str], **settings: Any) -> Answer:
        """Models on the same rows, each against the one before. `settings` are a fit's."""
        return self._one("compare", {"formulas": formulas, **settings})

    def survival(self, formula: str, **settings: Any) -> Answer:
        """Kaplan-Meier curves of `Surv(time, event) ~ group`, at round times or at `times`."""
        return self._one("survival", {"formula": formula, **settings})

    def by_site(self, formula: str, term: str | None = None, **settings: Any) -> Answer:
        """Each site's own estimate of `term`, and their random-effects mean."""
        return self._one("by_site", {"formula": formula, "term": term, **settings})

    def validate(self, formula: str, **settings: Any) -> Answer:
        """Fit without each site in turn, and score there."""
        return self._one("validate", {"formula": formula, **settings})

    def run(self, plan: PathLike | Mapping[str, Any]) -> dict[str, Answer]:
        """A plan's answers by name. One that is held, refused or failed says so in its `status`."""
        tables = plan if isinstance(plan, Mapping) else read_toml(Path(plan))
        return self._ask(questions_of(tables, self._config.study, self._shared))

    def _narrowed(self, more: Mapping[str, Any]) -> Self:
        other = copy.copy(self)
        other._shared = within(self._shared, more)
        check_narrowing(other._shared, self._config.study)
        return other

    def _one(self, kind: str, settings: Mapping[str, Any]) -> Answer:
        # NumPy's scalars and arrays are what a notebook has at hand.
        plain = {
            k: getattr(v, "tolist", lambda v=v: v)() for k, v in settings.items() if v is not None
        }
        (answer,) = self._ask(
            {"": question_of(kind, within(self._shared, plain), self._config.study)}
        ).values()
        if answer.status == "done":
            return answer
        if isinstance(error := error_for(answer.exit_code, answer.message), HeldError):
            error.answer = answer
        raise error

    def _ask(self, questions: Mapping[str, Question]) -> dict[str, Answer]:
        with contextlib.closing(_Display()) as display:
            fates = self._link.background.call(
                lambda client: client.ask(list(questions.values()), self._wait, display.show)
            )
        asked = zip(questions.items(), map(answer_of, fates), strict=True)
        # One that is not released has a kind too.
        return {name: replace(answer, kind=one.kind) for (name, one), answer in asked}


class _Display:
    """Nothing for a quick answer; then a line that is redrawn, or in a log one for each change."""

    def __init__(self) -> None:
        self._stream, self._line, self._polls = sys.stderr, "", 0
        self._redraws = self._stream is not None and (
            self._stream.isatty() or "ipykernel" in sys.modules
        )

    def show(self, progress: Progress) -> None:
        self._polls += 1
        line = f"peerd: {progress.answered} of {progress.asked} answered"
        if progress.waiting_for:
            line += f"; waiting for {', '.join(progress.waiting_for)}"
        if self._polls > 1 and (line := printable(line)) != self._line:
            self._write(f"\r{line.ljust(len(self._line))}" if self._redraws else f"{line}\n")
            self._line = line

    def close(self) -> None:
        if self._redraws and self._line:
            self._write(f"\r{' ' * len(self._line)}\r")

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError, ValueError, AttributeError):
            self._stream.write(text)
            self._stream.flush()


def connect(
    peers: PathLike,
    analyst_id: int,
    *,
    key: PathLike | None = None,
    proxy: str | None = None,
    proxy_password_file: PathLike | None = None,
    wait: float | None = None,
) -> Study:
    """Be this analyst of the file `peers`. With `wait`, a call also waits that long for people."""
    config = load_config(Path(peers), fits=False)
    paths = {"key": key, "proxy_password_file": proxy_password_file}
    known: dict[str, Any] = {name: path and Path(path) for name, path in paths.items()}

    @contextlib.asynccontextmanager
    async def open() -> AsyncIterator[Client]:
        with open_client(config, analyst_id, Site(proxy=proxy, **known)) as client:
            yield client

    return Study(config, Background(open), wait)
