"""`validate`: fit without each site in turn, and score the model there."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from peerd.core.errors import InputError, NumericalError
from peerd.core.vectors import Vector
from peerd.models.families import FAMILIES
from peerd.models.fitting.rows import SiteRows
from peerd.models.model import Model
from peerd.models.scoring import Scored, names_of_scores
from peerd.study.asking import by_column, figure
from peerd.study.calibration import calibration_plot
from peerd.study.kinds.fitting import Fit, Fitted, Within
from peerd.study.lanes import exact_sum
from peerd.study.own_results import (
    NOT_DETERMINED,
    NOT_RELEASED,
    NOTES,
    alone,
    each_sites,
    fails_alone,
    measure_sites,
)
from peerd.study.question import Bench, Outcome
from peerd.study.release.measures import LARGEST, Measures, heavy_rows, measure
from peerd.study.wording import counted, joined, model_name, rows_where
from peerd.tables.notices import KINDS
from peerd.tables.recipe import Recipe

_WORDS = {"auc": "AUC", "brier": "Brier score", "r2": "R²", "rmse": "RMSE"}


class Validate:
    def __init__(self, settings: Mapping[str, Any], study: Recipe) -> None:
        self._fit = fit = Fit(settings, study)
        fit.check_for_each_site("validate")
        if len(study.sites) < 2:
            raise InputError("`validate` leaves out one site at a time, and so needs two")
        self._family = FAMILIES[fit.problem.model].scorer
        self._scores = names_of_scores(self._family)
        self.settings, self.columns, self.width = fit.settings, fit.columns, 2 * fit.width
        self.coefficients, self.is_maskable = fit.coefficients, fit.is_maskable

    async def run(self, bench: Bench) -> tuple[Outcome, Measures]:
        compute, me, sites = bench.host.compute, bench.guards.peer, self._fit.recipe.sites
        rows = await compute(lambda: self._fit.rows(bench))
        await compute(lambda: self._fit.source(bench))  # for its guards
        nothing = np.zeros_like(rows.used)
        present = await exact_sum(np.equal(list(sites), me) * float(rows.used.any()), bench.group)
        own, training, warnings = None, list[Measures](), list[str]()
        left_out = [site for site, has in zip(sites, present, strict=True) if has > 0.5]

        async def without(site: int, part: Bench) -> Fitted:
            within = Within(nothing, nothing, nothing) if site == me else None
            try:
                return await self._fit.fitted(part, within, is_whole=False)
            except (InputError, NumericalError) as error:
                error.shared = f"without {sites[site]}: {error.shared}"
                raise

        jobs = [functools.partial(without, site) for site in left_out]
        async with bench.side_by_side(jobs, self.width) as each:
            fitted = [await job for job in each]
        for site, found in zip(left_out, fitted, strict=True):
            # No coefficient leaves, so only a row that steers the fit by itself could show.
            training.append(replace(found.measures, counts=[], sets=[], concerns=[]))
            told = (text for text in found.outcome.warnings if KINDS["no_rows"] not in text)
            warnings += [f"without {sites[site]}: {text}" for text in told]
            if site == me and (model := found.model) is not None:
                own = await compute(lambda: self._scored(model, bench))
        state, figures = await self._own(own, bench)
        states, table = await each_sites(state, figures, list(sites), bench)
        measures = await measure_sites(self._fit.subject, list(sites), not state, bench)
        measures.rows = measures.rows or max(rules.min_rows for rules in bench.rules)
        own = own if own is not None and not state else Scored.empty(self._family)
        people = bench.table.people[nothing if state else rows.used]
        add = functools.partial(exact_sum, group=bench.group)
        pooled = await own.scores(add, compute) if 0 in states else {}
        plot = await calibration_plot(own, people, bench) if 0 in states else None
        outcome = self._outcome(states, table, pooled, plot)
        notes = zip(sites.values(), states, strict=True)
        warnings = [f"{n} is left out: its scores are {NOTES[x]}" for n, x in notes if x] + warnings
        return msgspec.structs.replace(outcome, warnings=warnings), measures.including(training)

    def _scored(self, model: Model, bench: Bench) -> Scored | None:
        """None if these rows have a level or a class that the model has never seen."""
        assert model.schema is not None and model.coef is not None and model.intercept is not None
        schema, problem, (_, shard) = model.schema, self._fit.problem, self._fit.built(bench)
        shard.drop_weightless()
        rows = SiteRows(shard, schema, problem, bench.guards.peer, ())
        for column, span in schema.spans():
            if column.levels and rows.matrix[:, span].sum() < rows.matrix.shape[0]:
                return None
        if schema.classes and (rows.target < 0).any():
            return None
        if (expansion := model.extras.expansion) is not None:
            rows.expand(expansion)
        scores = rows.matrix @ model.coef.ravel() + model.intercept.item()
        least = shard.people.rows_for(bench.guards.policy.min_count or 1)
        repeats = problem.weight_kind == "frequency"
        response = rows.response(0.0, 1.0, least=least, repeats=repeats)
        scores = np.ravel(scores + response.shift)
        if not (np.abs(scores) < (LARGEST if self._family.ratio is None else 500)).all():
            return None
        return Scored(self._family, scores, replace(response, shift=0.0))

    async def _own(self, own: Scored | None, bench: Bench) -> tuple[int, list[float]]:
        nothing = [0.0] * (1 + len(self._scores))
        if own is None:
            return NOT_DETERMINED, nothing
        if (bench.guards.policy.min_sites or 0) > 1 or not await self._may_show(own, bench):
            return NOT_RELEASED, nothing

        add = functools.partial(exact_sum, group=alone(bench.group))
        found = await own.scores(add, bench.host.compute, is_whole=True)
        return 0, [found[name] for name in ("rows", *self._scores)]

    async def _may_show(self, own: Scored, bench: Bench) -> bool:
        """By the release checks on this site's rows alone. No feature's own effect is told."""
        compute, features = bench.host.compute, {v.name for v in self._fit.formula.features}
        subject = await compute(lambda: self._fit.subject(bench))
        subject.groupings = [x for x in subject.groupings if x.about not in features]
        subject.amounts = [x for x in subject.amounts if x.about not in features]
        subject.quantiles = []
        measures = await measure(subject, bench.keys, alone(bench.group), compute)
        for squares in await compute(own.squares):
            rows, share = heavy_rows(
                subject.people[subject.used].sums(squares) / (squares.sum() or 1)
            )
            measures.heavy.append(("scores", rows, share))
        return not fails_alone(measures, bench)

    def _outcome(
        self, states: Sequence[int], table: Vector, pooled: Mapping[str, float], plot: Any
    ) -> Outcome:
        problem, names = self._fit.problem, ("rows", *self._scores)
        lines = [
            (site, *(figure(value, state) for value in figures), NOTES[state])
            for site, state, figures in zip(
                self._fit.recipe.sites.values(), states, table, strict=True
            )
        ]
        lines.append(("all", *(figure(pooled.get(name)) for name in names), ""))
        rows, events = pooled.get("rows", 0.0), figure(pooled.get("events"))
        words = [_WORDS.get(name, name.replace("_", " ")) for name in self._scores]
        methods = (
            f"A {model_name(problem)} ({problem.formula}) was fitted without each site in "
            "turn, and "
            f"scored at that site by {joined(words)}. The last row scores those predictions "
            f"together: {rows_where(rows, problem.where)} at {counted(states.count(0), 'site')}"
            f"{', with ' + counted(events, 'event') if events else ''}"
            f"{'' if self._family.has_intercept else ', compared within sites and strata'}."
            " Rows with a missing value were excluded."
        )
        return Outcome(
            title=f"validation of a {problem.model} model, leaving out each site",
            methods=methods,
            rows=rows,
            statistics={name: figure(pooled.get(name)) for name in self._scores}
            | ({"calibration": plot} if plot else {}),
            table=by_column(("site", *names, "note"), lines),
        )
