"""The page: one file, with no script and nothing to fetch."""

import base64
import io
import warnings
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from peerd.models.model import Model
from peerd.node.progress import human_bytes
from peerd.report import charts, estimates
from peerd.report.records import RunRecord

_MOST_COLUMNS, _MOST_CLASSES = 20, 12


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("peerd.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"bytes": human_bytes, "image": _image, "number": _number}
    return environment.get_template(name)


def render(run: RunRecord) -> str:
    notices: dict[str, list[int]] = {}
    for outcome in run.outcomes:
        remarks = outcome.pooled.warnings if outcome.pooled else ()
        in_full = {str(r) for r in remarks if r.site in (other.peer for other in run.outcomes)}
        for text in (text for text in outcome.warnings if text not in in_full):
            notices.setdefault(text, []).append(outcome.peer)
    summary = run.model.summary() if run.model and run.model.coef is not None else None
    return template("page.html").render(
        run=run,
        outcome=run.outcome,
        warnings=notices,
        summary=summary,
        estimates=estimates,
        charts=charts,
        weights=_weights(run.model),
    )


def _image(figure: Figure) -> str:
    svg = io.BytesIO()
    # As text, a label is drawn by the browser, whose fonts have letters that matplotlib's lack.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _number(value: float | None, form: str = ",") -> str:
    return "–" if value is None else format(value, form)


def _weights(model: Model | None) -> dict[str, Any] | None:
    if model is None or model.coef is None or model.intercept is None:
        return None
    coef, names = np.atleast_2d(model.coef), model.features or []
    # A binary model has one row, which is for the second class.
    outputs = ["coefficient"] if model.classes is None else model.classes[-len(coef) :].tolist()
    largest = np.argsort(-np.abs(coef).max(axis=0), kind="stable")[:_MOST_COLUMNS]
    return {
        "columns": len(names),
        "outputs": outputs[:_MOST_CLASSES],
        "more_classes": max(0, len(outputs) - _MOST_CLASSES),
        "rows": [(names[column], coef[:_MOST_CLASSES, column]) for column in largest],
        "intercept": np.atleast_1d(model.intercept)[:_MOST_CLASSES],
    }
