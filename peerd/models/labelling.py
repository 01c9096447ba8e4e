"""What a model's table calls its target and terms, with a codebook's labels."""

import msgspec

from peerd.models.coefficient_table import Layout
from peerd.models.prediction import Predictor
from peerd.tables import Column, Schema

_JOINT = " × "  # since a label may have a colon of its own


def layout_of(model: Predictor) -> Layout:
    extras, schema, target = model.extras, model.schema, model.table.target
    parsed, expansion = extras.recipe.parsed, extras.expansion
    worded, labels = schema, None
    if known := parsed.labels():
        names = [column.name for column in schema.columns or ()]
        variables = parsed.variables(dict.fromkeys([*names, target or ""], ""))
        columns = (Column(variables[c.name].label(known), c.levels) for c in schema.columns or ())
        worded = msgspec.structs.replace(schema, columns=tuple(columns))
        labels, target = extras.feature_names(worded, _JOINT), variables[target or ""].label(known)
    terms, titles = extras.terms(schema), [name for name, _ in extras.terms(worded)]
    for at, members in enumerate(parsed.formula.terms if known and parsed.formula else ()):
        titles[at] = _JOINT.join((worded.columns or ())[member].name for member in members)
    notes = [f"Rows: where {_all_of(extras.recipe.where)}."] if extras.recipe.where else []
    return Layout(
        target,
        schema.classes or (),
        extras.feature_names(schema),
        labels,
        [(name, label, width) for (name, width), label in zip(terms, titles, strict=True)],
        expansion is None or expansion.has_intercept,
        [worded.feature_names()[at] for at in expansion.references] if expansion else [],
        notes + _knots(model, worded),
    )


def _all_of(filters: tuple[str, ...]) -> str:
    return "; and ".join(" ".join(text.split()) for text in filters)


def _knots(model: Predictor, worded: Schema) -> list[str]:
    return [
        f"Knots of {worded.feature_names()[spline.column]}: "
        f"{', '.join(f'{knot:.6g}' for knot in spline.knots)}."
        for spline in (model.extras.expansion.splines if model.extras.expansion else ())
    ]
