"""The kinds of analysis by name. Each is one coroutine, the same at every site."""

from collections.abc import Mapping
from typing import Any

from peerd.core.errors import InputError
from peerd.core.text import suggestion
from peerd.study.fit import fit
from peerd.study.kinds.by_site import BySite
from peerd.study.kinds.compare import Compare
from peerd.study.kinds.describe import Describe
from peerd.study.kinds.fitting import Fit
from peerd.study.kinds.flow import Flow
from peerd.study.kinds.survival import Survival
from peerd.study.kinds.validate import Validate
from peerd.study.question import Analysis, Question, digest_of
from peerd.tables.recipe import Recipe

ANALYSES: dict[str, type[Analysis]] = {
    "fit": Fit,
    "flow": Flow,
    "describe": Describe,
    "compare": Compare,
    "survival": Survival,
    "by_site": BySite,
    "validate": Validate,
}
ONE_OFF = fit  # what a run of peers.toml's [problem] does


def analysis_of(question: Question, study: Recipe) -> Analysis:
    if not isinstance(kind := question.kind, str) or kind not in ANALYSES:
        raise InputError(
            f"{str(kind)[:40]!r} is no kind of analysis; {suggestion(str(kind), ANALYSES)}"
        )
    return ANALYSES[kind](question.settings, study)


def question_of(kind: str, settings: Mapping[str, Any], study: Recipe) -> Question:
    """Checked against the codebook, and in the one form that equal questions share."""
    analysis = analysis_of(Question(kind, dict(settings), ""), study)
    return Question(kind, analysis.settings, digest_of(study))
