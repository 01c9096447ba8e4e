"""The page: one file, with no script and nothing to fetch."""

import platform
import re
from importlib.metadata import version
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.figure import Figure

from peerd.core.files import replacing
from peerd.core.tabulation import Display
from peerd.models.coefficient_table import INTERCEPT, Summary
from peerd.models.model import Model
from peerd.node.progress import human_bytes
from peerd.report import charts, estimates
from peerd.report.pictures import Picture, picture, save
from peerd.report.records import RunRecord
from peerd.study.wording import of_saved

_MOST_COLUMNS, _MOST_CLASSES = 20, 12
_FILES = re.compile(r"(forest|cross-validation|survival)\.svg")


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("peerd.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"bytes": human_bytes, "image": _image, "number": _number}
    environment.globals["versions"] = (
        f"peerd {version('peerd')}, Python {platform.python_version()}, NumPy {np.__version__}"
    )
    return environment.get_template(name)


def write_run(run: RunRecord, path: Path) -> None:
    """The model's plots go beside the page, under its name."""
    notices: dict[str, list[int]] = {}
    for outcome in run.outcomes:
        remarks = outcome.pooled.warnings if outcome.pooled else ()
        in_full = {str(r) for r in remarks if r.site in (other.peer for other in run.outcomes)}
        for text in (text for text in outcome.warnings if text not in in_full):
            notices.setdefault(text, []).append(outcome.peer)
    display, methods, plots = None, "", []
    if (model := run.model) and model.coef is not None:
        summary, methods = model.summary(), of_saved(model)
        display = summary.display() if summary.has_errors else _largest(model, summary.display())
        plots = _plots(run, model, summary)
    page = template("page.html").render(
        run=run,
        outcome=run.outcome,
        warnings=notices,
        display=display,
        methods=methods,
        plots=plots,
        charts=charts,
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
    save(plots, path.parent, _FILES, lead=f"{path.stem}-")


def _plots(run: RunRecord, model: Model, summary: Summary) -> list[Picture]:
    plots = estimates.forest_plot(summary)
    if curve := model.statistics and model.statistics.curve:
        caption = (
            "Cross-validation: the deviance of each row under the fit that left it out. "
            "Orange marks the lowest."
        )
        plots.append(picture("cross-validation", estimates.validation(curve), caption))
    if run.survival:
        caption = (
            "Survival for a row with the pooled mean of every column, by site and stratum, "
            "from each baseline.csv in this folder."
        )
        plots.append(picture("survival", estimates.survival(run.survival), caption))
    return plots


def _image(figure: Figure) -> str:
    return picture("", figure).address


def _number(value: float | None, form: str = ",") -> str:
    return "–" if value is None else format(value, form)


def _largest(model: Model, whole: Display) -> Display:
    """A model without standard errors may have a great many coefficients."""
    assert model.coef is not None and model.intercept is not None
    coef, names = np.atleast_2d(model.coef), model.features or []
    # A binary model has one row, which is for the second class.
    outputs = ["coefficient"] if model.classes is None else model.classes[-len(coef) :].tolist()
    largest = np.argsort(-np.abs(coef).max(axis=0), kind="stable")[:_MOST_COLUMNS]
    lines = [(names[column], coef[:, column]) for column in largest]
    if model.intercept.size > len(coef):
        outputs, thresholds = ["coefficient"], model.summary()["term"][-model.intercept.size :]
        lines += zip(thresholds, -model.intercept[:, None], strict=True)
    else:
        lines.append((INTERCEPT, np.atleast_1d(model.intercept)))
    note = "The largest coefficients come first, each in its column's own units."
    if len(names) > len(largest):
        note += f" There are {len(names):,} columns in all."
    if len(outputs) > _MOST_CLASSES:
        note += f" {len(outputs) - _MOST_CLASSES} more classes are not shown."
    header = ["column", *map(str, outputs[:_MOST_CLASSES])]
    rows = [[name, *(f"{x:.3g}" for x in values[:_MOST_CLASSES])] for name, values in lines]
    return Display(whole.title, header, rows, whole.figures, [note, *whole.notes])
