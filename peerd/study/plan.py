"""A plan: named analyses that share their filters and derived columns."""

import re
from collections.abc import Mapping
from typing import Any

from peerd.core.errors import InputError
from peerd.core.text import suggestion
from peerd.core.validation import convert
from peerd.study.analyses import question_of
from peerd.study.question import Question
from peerd.tables.readers.labels import column_key, fold, quote
from peerd.tables.recipe import Recipe

# It becomes a folder's name, on any system.
_NAME = re.compile(
    r'(?!report\.html$)[^./\\:*?"<>|\x00-\x1f\s][^/\\:*?"<>|\x00-\x1f]{0,79}(?<![. ])'
)


def within(shared: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """The `own` settings, after the `shared` filters and derived columns."""
    filters: list[Any] = []
    derive: dict[str, Any] = {}
    for side in (shared, own):
        where, new = side.get("where") or [], side.get("derive") or {}
        if not isinstance(new, Mapping):
            raise InputError('`derive` takes names and expressions, as { old = "age >= 65" }')
        filters += list(where) if isinstance(where, list | tuple) else [where]
        derive |= new
    return {**own, "where": filters, "derive": derive}


def questions_of(
    plan: Mapping[str, Any], study: Recipe, shared: Mapping[str, Any] = {}
) -> dict[str, Question]:
    """By name. Every mistake that the codebook can show is raised here."""
    if unknown := [key for key in plan if key not in ("where", "derive", "analysis")]:
        advice = suggestion(str(unknown[0]), ["where", "derive", "analysis"])
        raise InputError(f"unknown key {quote(str(unknown[0]))} in the plan; {advice}")
    analyses, found = plan.get("analysis"), dict[str, Question]()
    if not (analyses and isinstance(analyses, list) and all(isinstance(a, dict) for a in analyses)):
        raise InputError("the plan needs at least one [[analysis]]")
    common = within(shared, plan)
    for number, analysis in enumerate(analyses, 1):
        settings = dict(analysis)
        kind = settings.pop("kind", "fit")
        if not (
            isinstance(name := settings.pop("name", f"{kind}-{number}"), str)
            and _NAME.fullmatch(name)
        ):
            raise InputError(f"analysis {number} needs a short name that a folder can have")
        if fold(name) in map(fold, found):
            raise InputError(f"two analyses are named {quote(name)}")
        try:
            found[name] = question_of(kind, within(common, settings), study)
        except InputError as error:
            raise InputError(f"analysis {quote(name)}: {error}") from error
    return found


def check_narrowing(shared: Mapping[str, Any], study: Recipe) -> None:
    """Filters and derived columns alone, so that a mistake shows where it was made."""
    given = convert({**shared, "columns": {}}, Recipe)
    parsed = Recipe(None, given.derive, given.where, study.columns, study.sites).parsed
    work = parsed.work({}, filters=True, spare=True)
    parsed.check_names(work, {column_key(name): name for name in study.columns}, has_site=True)
    parsed.programs(work, {key: entry.type for key, entry in parsed.entries.items()}, ())
