"""A `fit` for an analyst: the one-off run's own fit, between its release checks."""

import contextlib
import copy
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np

from peerd.core.errors import InputError, NumericalError, PublicError
from peerd.core.validation import convert
from peerd.models.families import FAMILIES
from peerd.models.model import Model, write_model
from peerd.models.problem import ProblemConfig, check_fit, declared_by, spelt_out
from peerd.solver.settings import SolverConfig
from peerd.study.cluster_checks import check_clusters, measure_clusters
from peerd.study.fit import fit
from peerd.study.fit_checks import fit_subject, measure_design
from peerd.study.guards import Guards
from peerd.study.policy import Policy
from peerd.study.proportional_hazards import UntestedError, drift_tests
from peerd.study.question import Bench, Outcome
from peerd.study.release.measures import Measures, measure
from peerd.study.release.subject import Flags, Steps, Subject
from peerd.study.request import Answer, Request
from peerd.study.selecting import Selection
from peerd.study.table_source import TableSource
from peerd.study.wording import of_fit
from peerd.tables import Shard
from peerd.tables.building import computed_for, shard_of
from peerd.tables.computing import Setting
from peerd.tables.declared import CLASSES
from peerd.tables.description import EMPTY
from peerd.tables.formulas.syntax import Formula
from peerd.tables.notices import KINDS
from peerd.tables.readers.labels import column_key, quote
from peerd.tables.recipe import SITE, Recipe

_A_SITES_OWN = ("data", "file", "options", "checkpoint_interval")
# Without the site's name. The other kinds are for a site's own eyes.
_TOLD = ("no_rows", "undefined", "unit", "coding", "constant", "gap_code", "empty", "fractional")
_UNSUITED = (
    "the selected rows do not suit the model: a target, event, start, weight or exposure may be "
    'out of its range, or a value be missing under missing = "error"'
)
_TESTED = " Proportional hazards were tested by Grambsch and Therneau's score test."
_UNGUARDED = Policy(min_rows=0, min_count=1)


class Within(NamedTuple):
    """Flags for a site's rows, as in `Subject`; and those that the filters keep."""

    used: Flags
    chosen: Flags
    selected: Flags


class Fitted(NamedTuple):
    outcome: Outcome
    measures: Measures
    model: Model | None = None


@contextlib.contextmanager
def _discreetly() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not isinstance(error, PublicError):  # and so may name a row
            error.shared = _UNSUITED
        raise


class Fit:
    def __init__(self, settings: Mapping[str, Any], study: Recipe) -> None:
        if own := [key for key in _A_SITES_OWN if key in settings]:
            raise InputError(f"`{own[0]}` is for each site to set, and not for a request")
        solver = {k: v for k, v in settings.items() if k in SolverConfig.__struct_fields__}
        given = {"missing": "drop"} | {k: v for k, v in settings.items() if k not in solver}
        self.solver, asked = convert(solver, SolverConfig), convert(given, ProblemConfig)
        if asked.model not in FAMILIES:  # and so no code
            raise InputError(f"model: {quote(asked.model)} is none of {', '.join(FAMILIES)}")
        if asked.formula is None and asked.target is None:
            raise InputError("a fit needs a `formula`")
        problem = spelt_out(asked, names_model="model" in given)
        recipe = Recipe(
            problem.formula, problem.derive, tuple(problem.where), study.columns, study.sites
        )
        check_fit(problem, self.solver, [*recipe.columns, *recipe.derive])
        self.declared = declared_by(problem, recipe)
        variables = recipe.parsed.chosen(problem, problem.roles, recipe.parsed.offered)
        check_clusters(problem, recipe.parsed, variables)
        work = recipe.parsed.work(variables, filters=True)
        derive = {name: x for name, x in recipe.derive.items() if column_key(name) in work.derived}
        self.problem = msgspec.structs.replace(problem, derive=derive)
        self.recipe = Recipe(recipe.formula, derive, recipe.where, study.columns, study.sites)
        kept = (
            given
            | solver
            | {"model": problem.model, "derive": derive, "where": list(problem.where)}
        )
        self.settings = {key: value for key, value in kept.items() if value not in ({}, [], None)}
        self.settings |= {"features": []} if asked.features == () else {}
        self.columns: Sequence[str] = [key for key in work.inputs if key in recipe.parsed.entries]
        self.coefficients = self._most_coefficients(list(variables))
        texts = [*work.derived.values(), *work.filters, *(v.expression for v in variables.values())]
        self.width = 3 * self.coefficients + sum(len(text.steps) for text in texts)
        self.is_maskable = self.solver.method != "paper"

    def _most_coefficients(self, names: list[str]) -> int:
        problem, formula = self.problem, self.recipe.parsed.formula
        levels = {**self.declared.levels, **{column_key(k): v for k, v in problem.levels.items()}}
        widths = {name: len(levels.get(column_key(name), "1")) for name in names}
        count = sum(widths.values())
        if formula is not None:
            each = [max(widths[v.name] - 1, v.columns) for v in formula.features]

            def columns(terms: Sequence[Sequence[int]]) -> int:
                return sum(math.prod(each[at] for at in term) for term in terms)

            random = (columns(effect.terms) + effect.has_intercept for effect in formula.effects)
            count = columns(formula.terms) + sum(math.comb(width + 1, 2) for width in random)
        classes = len(problem.classes or self.declared.levels.get("", "12"))
        return FAMILIES[problem.model].parameters(count + 1, classes)

    @property
    def formula(self) -> Formula:
        assert self.recipe.parsed.formula is not None
        return self.recipe.parsed.formula

    @property
    def levels(self) -> dict[str, Sequence[str]]:
        """Of the formula's factors, by name."""
        listed = {column_key(k): tuple(map(str, x)) for k, x in self.problem.levels.items()}
        known = self.declared.levels | listed
        return {v.name: x for v in self.formula.features if (x := known.get(column_key(v.name)))}

    def check_for_each_site(self, kind: str, *, takes_order: bool = False) -> None:
        """For a kind that applies this model to each site's rows by themselves."""
        problem, parsed = self.problem, self.recipe.parsed
        if problem.formula is None:
            raise InputError(f"`{kind}` needs a `formula`")
        inputs = parsed.work({v.name: v for v in self.formula.features}).inputs
        if problem.site_effects or (SITE in inputs and SITE not in parsed.entries):
            raise InputError(f"`{kind}` takes each site by itself, so `site` cannot be a term")
        if problem.missing == "mean":
            raise InputError(f'`{kind}` does not go with missing = "mean"')
        is_taken = takes_order and FAMILIES[problem.model].is_ordered
        if len(problem.classes or self.declared.levels.get(CLASSES, ())) > 2 and not is_taken:
            raise InputError(f"`{kind}` takes a target with two classes, such as I(y = 'yes')")

    def built(self, bench: Bench, within: Within | None = None) -> tuple[Selection, Shard]:
        """This and the next three block."""
        problem, parsed = self.problem, self.recipe.parsed
        table, classify = bench.table.view(), FAMILIES[problem.model].classifies
        steps = Steps(parsed.entries.keys() - set(map(column_key, parsed.derived)))
        setting = Setting(parsed, self.recipe.sites[bench.guards.peer], watch=steps)
        with _discreetly():
            variables, whole = computed_for(table, setting, problem, classify, problem.roles)
            kept = whole
            if within is not None:
                complete = whole.complete & (within.used | ~whole.selected)
                kept = whole._replace(selected=within.used, complete=complete & within.used.any())
            shard = shard_of(table, parsed, problem, variables, kept, classify, problem.roles)
        return Selection(parsed, table, variables, whole, steps), shard

    def source(self, bench: Bench, within: Within | None = None) -> tuple[TableSource, Subject]:
        """This site's rows, past its guards."""
        (selection, shard), problem = self.built(bench, within), self.problem
        known = bench.guards, list(self.recipe.sites), problem
        source = TableSource(*known, lambda: shard, resumes=False, recipe=self.recipe)
        with _discreetly():
            source.load()
        subject = fit_subject(
            selection, shard, problem, self.solver, self.declared, bench.guards.peer
        )
        return source, subject if within is None else replace(subject, chosen=within.chosen)

    def subject(self, bench: Bench) -> Subject:
        """For sums that the guards have passed already."""
        return self.source(replace(bench, guards=Guards(bench.guards.peer, _UNGUARDED, True)))[1]

    def rows(self, bench: Bench) -> Within:
        selection, shard = self.built(bench)
        shard.drop_weightless()
        used = np.isin(selection.computed.rows.row_numbers, shard.batch.row_numbers, kind="table")
        return Within(used, selection.subject(used).chosen, selection.computed.selected)

    async def run(self, bench: Bench) -> tuple[Outcome, Measures]:
        return (await self.fitted(bench))[:2]

    async def fitted(
        self, bench: Bench, within: Within | None = None, *, is_whole: bool = True
    ) -> Fitted:
        """A fit that is not the whole answer needs no test of its assumptions."""
        compute, group = bench.host.compute, bench.group
        source, subject = await compute(lambda: self.source(bench, within))
        measures = await measure(subject, bench.keys, group, compute)
        await measure_clusters(measures, subject.clusters, self.coefficients, bench)
        del subject
        if not measures.rows:  # which is held as any small selection is
            return Fitted(Outcome(status="failed", exit_code=2, message=EMPTY), measures)
        fitting = copy.copy(group)
        fitting.masks = group.masks if self.is_maskable else None
        try:
            answer = await fit(Request(self.solver, bench.host, bench.secret), source, fitting)
        except (InputError, NumericalError) as error:
            if any(measures.rows < rules.min_rows for rules in bench.rules):
                error.shared = "too few rows are selected"  # and nothing else may be said of them
            raise
        await measure_design(measures, source, answer, bench)
        found = await compute(lambda: self._outcome(source, answer, measures))
        model, outcome = found.model, found.outcome
        if is_whole and self.problem.event and model is not None and model.covariance is not None:
            assert answer.terms is not None
            try:
                own, x = source.regression(answer.terms), answer.solution.progress.x
                tests = await drift_tests(own, x, source.people, bench)
                outcome.statistics["proportional_hazards"] = tests
            except UntestedError as error:
                outcome.warnings.append(f"proportional hazards were not tested: {error}")
            else:
                found = found._replace(
                    outcome=msgspec.structs.replace(outcome, methods=outcome.methods + _TESTED)
                )
        return found

    def _outcome(self, source: TableSource, answer: Answer, measures: Measures) -> Fitted:
        solution, solver = answer.solution, self.solver
        is_floor = solution.ending == "noise_floor" and solver.method == "paper"
        if not (solution.ending == "converged" or is_floor or not solver.tolerance):
            message = "the fit did not converge. Raise `max_iterations`, or simplify the model"
            return Fitted(Outcome(status="failed", exit_code=4, message=message), measures)
        assert answer.terms is not None
        model = source.regression(answer.terms).model(solution.progress.x, answer.findings)
        model = _for_the_analyst(model, solution.warnings)
        table, known, file = model.summary(), model.statistics, io.BytesIO()
        assert known is not None
        write_model(model, file)
        figures = {
            key: getattr(known, key) for key in ("log_likelihood", "deviance", "aic", "l1", "l2")
        }
        figures |= {"parameters": known.parameters, **known.scores, "tests": table.tests}
        figures |= {"rows_dropped": known.pooled.rows_dropped} if known.pooled else {}
        figures |= {"clusters": known.clusters} if known.clusters else {}
        for key in ("variances", "correlations", "icc", "clusters") if known.mixed else ():
            figures[key] = getattr(known.mixed, key)
        outcome = Outcome(
            title=table.title,
            methods=of_fit(model, self.problem),
            rows=known.rows,
            warnings=list(known.warnings),
            statistics=figures,
            table={name: np.asarray(column).tolist() for name, column in table.items()},
            model=file.getvalue(),
        )
        return Fitted(outcome, measures, model)


def _for_the_analyst(model: Model, warnings: list[str]) -> Model:
    """With no mean that predictions can do without, and no word on any one site."""
    known = model.statistics
    assert known is not None and known.pooled is not None and model.table is not None
    remarks = set(map(str, known.pooled.warnings))
    kept = [text for text in warnings if text not in remarks and not text.startswith("the masks")]
    for remark in (remark for remark in known.pooled.warnings if remark.kind in _TOLD):
        what = "data" if remark.column in (None, SITE) else f"column {quote(remark.column or '')}"
        kept.append(f"one site's {what} {KINDS[remark.kind]}")
    pooled = msgspec.structs.replace(known.pooled, warnings=())
    known = msgspec.structs.replace(known, warnings=list(dict.fromkeys(kept)), pooled=pooled)
    return replace(
        model, statistics=known, fill=model.fill if model.table.missing == "mean" else None
    )
