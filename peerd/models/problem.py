"""[problem]: what is fitted."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from peerd.core.errors import InputError
from peerd.core.text import suggestion
from peerd.models import quadratic
from peerd.models.families import FAMILIES, WeightKind
from peerd.solver.settings import NotNegative, SolverConfig
from peerd.tables import FileOptions, TableOptions
from peerd.tables.declared import CLASSES, Declared, declare
from peerd.tables.description import Label
from peerd.tables.formulas.syntax import Effect, parse_formula
from peerd.tables.readers.labels import column_key
from peerd.tables.recipe import AS_CLUSTER, Recipe
from peerd.tables.roles import Roles

# Models of no table: the names of their arrays, and what makes the objective of those.
OF_ARRAYS = {"quadratic": ("Bc", quadratic.from_arrays)}
MODELS = (*FAMILIES, *OF_ARRAYS)
_ROLES = ("weights", "offset", "exposure", "event", "strata", "cluster")


class ProblemConfig(TableOptions, frozen=True, kw_only=True, forbid_unknown_fields=True):
    model: str = "logistic"
    data: str | None = None
    formula: str | None = None
    where: str | tuple[str, ...] = ()
    derive: dict[str, str] = msgspec.field(default_factory=dict)
    l1: NotNegative | Literal["cv"] = 0.0
    l2: NotNegative | Literal["cv"] | None = None
    folds: Annotated[int, Meta(ge=2, le=100)] = 5
    weights: str | None = None
    weight_kind: WeightKind = "frequency"
    offset: str | None = None
    exposure: str | None = None
    event: str | None = None
    strata: tuple[str, ...] = ()
    cluster: str | None = None
    reml: bool | None = None
    quadrature: Annotated[int, Meta(ge=1, le=100)] | None = None
    site_effects: bool = False
    standardize: bool = True
    standard_errors: Literal["classical", "robust"] | None = None
    reference: dict[str, Label] = msgspec.field(default_factory=dict)
    levels: dict[str, tuple[Label, ...]] = msgspec.field(default_factory=dict)
    classes: tuple[Label, ...] = ()
    file: FileOptions = FileOptions()
    options: dict[str, Any] = msgspec.field(default_factory=dict)

    @property
    def roles(self) -> Roles:
        keys = {role: getattr(self, role) for role in _ROLES}
        if self.formula is None:
            return Roles(**keys)
        formula = parse_formula(self.formula)
        taken = {column_key(variable.name) for variable in formula.variables}
        if self.cluster and self.cluster not in self.strata and column_key(self.cluster) in taken:
            keys["cluster"] += AS_CLUSTER
        groups = tuple(variable.name for variable in formula.groups)
        return Roles(**keys, start=formula.start.name if formula.start else None, groups=groups)

    @property
    def effects(self) -> tuple[Effect, ...]:
        """The random ones."""
        return () if self.formula is None else parse_formula(self.formula).effects

    @property
    def has_intercept(self) -> bool:
        is_wanted = self.formula is None or parse_formula(self.formula).has_intercept
        return is_wanted and FAMILIES[self.model].has_intercept

    @property
    def is_penalised(self) -> bool:
        if self.l1 or self.l2 is not None:
            return bool(self.l1 or self.l2)
        if self.formula is not None:
            return False
        family = FAMILIES[self.model]
        # `ridge` is named for its penalty, whereas `logistic` gives its own up for robust errors.
        wants_errors = self.standard_errors or (self.errors == "robust" and family.classifies)
        return family.penalised and not wants_errors

    @property
    def errors(self) -> Literal["classical", "robust"]:
        """The kind of standard errors that a fit with no penalty gets."""
        is_robust = self.weight_kind == "sampling" or self.cluster
        return self.standard_errors or ("robust" if is_robust else "classical")

    @property
    def needs_errors(self) -> bool:
        """Whatever their cost."""
        is_implied = self.effects or (self.errors == "robust" and not self.is_penalised)
        return bool(self.standard_errors or is_implied)

    @property
    def searched(self) -> str | None:
        """The penalty that cross-validation is to choose."""
        return "l1" if self.l1 == "cv" else "l2" if self.l2 == "cv" else None

    @property
    def copies(self) -> int:
        """How many fits go on at once."""
        return self.folds if self.searched else 1

    def penalties(self, rows: float, searched: float = 0.0) -> tuple[float, float]:
        """l1 and l2, with a value for the one that is `searched`."""
        l2 = self.l2 if self.l2 is not None else (self.is_penalised and not self.l1) / rows
        return searched if self.l1 == "cv" else self.l1, searched if l2 == "cv" else l2


def spelt_out(problem: ProblemConfig, *, names_model: bool) -> ProblemConfig:
    """With a formula's variables as the columns that the other keys name."""
    where = (problem.where,) if isinstance(problem.where, str) else problem.where
    problem = msgspec.structs.replace(problem, where=where)
    if problem.formula is None:
        return problem
    formula = parse_formula(problem.formula)
    keys: dict[str, Any] = dict.fromkeys(("drop", "categorical"))
    keys |= {"target": formula.target.name, "features": tuple(v.name for v in formula.features)}
    roles = {"event": formula.event, "offset": formula.offset}
    keys |= {key: variable.name for key, variable in roles.items() if variable}
    keys |= {"strata": tuple(v.name for v in formula.strata)} if formula.strata else {}
    for key in keys:
        if getattr(problem, key) != getattr(ProblemConfig(), key):
            raise InputError(f"problem.formula stands in place of problem.{key}; keep one")
    timed = next(name for name, family in FAMILIES.items() if "event" in family.needs)
    model = timed if formula.event and not names_model else problem.model
    if (
        model in FAMILIES
        and "event" in FAMILIES[model].needs
        and not keys.get("event", problem.event)
    ):
        raise InputError(f"model {model!r} needs Surv(time, event) on the left of problem.formula")
    for key, call in (("event", "Surv"), ("strata", "strata")):
        if key in keys and model in FAMILIES and key not in FAMILIES[model].takes:
            raise InputError(f"{call}() in problem.formula is for model {timed!r}, not {model!r}")
    if model in FAMILIES and FAMILIES[model].is_ordered and not formula.has_intercept:
        raise InputError(
            f"model {model!r} has thresholds for its intercept, which cannot be removed"
        )
    if not (formula.terms or formula.has_intercept):
        raise InputError("problem.formula has no term, and no intercept either")
    keys = {key: value for key, value in keys.items() if value is not None}
    return msgspec.structs.replace(problem, model=model, **keys)


def declared_by(problem: ProblemConfig, recipe: Recipe) -> Declared:
    """Raises if the problem does not go with the recipe's codebook."""
    listed = {*map(column_key, problem.levels), *[CLASSES] * bool(problem.classes)}
    family = FAMILIES[problem.model]
    found = declare(
        recipe.parsed, problem, problem.roles, classify=family.classifies, listed=listed
    )
    order = {CLASSES: tuple(dict.fromkeys(map(str, problem.classes)))} if problem.classes else {}
    return (
        replace(found, levels=found.levels | order, needs_order=True)
        if family.is_ordered
        else found
    )


def check_fit(problem: ProblemConfig, solver: SolverConfig, declared: Iterable[str] = ()) -> None:
    """Refuse settings that do not go together. The `declared` columns may be factors."""
    if problem.model not in MODELS and ":" not in problem.model:
        advice = suggestion(problem.model, [*MODELS, "module:factory"])
        raise InputError(f"problem.model: {problem.model!r} is not a model; {advice}")
    _check_columns(problem, list(declared))
    _check_penalties(problem, solver)
    solver.check()
    _check_effects(problem, solver)


def _check_effects(problem: ProblemConfig, solver: SolverConfig) -> None:
    if not problem.effects:
        for key in ("reml", "quadrature"):
            if getattr(problem, key) is not None:
                raise InputError(f"problem.{key} needs a random effect, such as (1 | patient)")
        return
    if not (family := FAMILIES[problem.model]).mixes:
        models = ", ".join(name for name, other in FAMILIES.items() if other.mixes)
        raise InputError(
            f"random effects are not supported for model {problem.model!r}, only for {models}. "
            "`cluster` gives it standard errors that allow for clusters"
        )
    unsupported = {
        "a penalty": problem.is_penalised,
        "problem.cluster": problem.cluster,
        "sampling weights": problem.weight_kind == "sampling",
        "robust standard errors": problem.errors == "robust",
        f"the method {solver.method!r}": solver.method not in ("auto", "newton"),
        "solver.memory and solver.step": solver.memory is not None or solver.step is not None,
    }
    for what in (what for what, is_set in unsupported.items() if is_set):
        raise InputError(f"random effects are not supported together with {what}; keep one")
    if problem.quadrature if family.uses_t else problem.reml:
        key, fit = ("quadrature", "exactly") if family.uses_t else ("reml", "by maximum likelihood")
        raise InputError(
            f"problem.{key} has no meaning for {problem.model!r}, which is fitted {fit}"
        )


def _check_columns(problem: ProblemConfig, declared: list[str]) -> None:
    family = FAMILIES.get(problem.model)
    general = ("formula", "where", "derive", "standard_errors", "reference", "l1", "cluster")
    takes = (*family.takes, *general) if family else ()
    for key in (*general[:3], *_ROLES, "site_effects", *general[3:]):
        if getattr(problem, key) and key not in takes:
            models = [name for name, other in FAMILIES.items() if key in other.takes] or FAMILIES
            raise InputError(
                f"problem.{key} has no meaning for {problem.model!r}; it is for models of a table: "
                + ", ".join(models)
            )
        if family and key in family.needs and not getattr(problem, key):
            raise InputError(f"model {problem.model!r} needs problem.{key}, the name of a column")
    if problem.cluster and problem.standard_errors == "classical":
        raise InputError('problem.cluster makes the standard errors robust; remove "classical"')
    if problem.weight_kind != "frequency" and not problem.weights:
        raise InputError("problem.weight_kind goes with problem.weights, the name of a column")
    uses = {column_key(name): "features" for name in problem.features or ()}
    uses |= {column_key(problem.target): "target"} if problem.target else {}
    roles = problem.roles
    for key in _ROLES:
        for name in roles.strata if key == "strata" else filter(None, [getattr(roles, key)]):
            is_shared = key == "cluster" and name in roles.strata
            if (other := uses.setdefault(column_key(name), key)) != key and not is_shared:
                raise InputError(f"{name!r} is both problem.{key} and problem.{other}; keep one")
    factors = problem.categorical if problem.formula is None else problem.features or ()
    for key in ("reference", "levels"):
        for name in getattr(problem, key):
            if column_key(name) not in map(column_key, [*factors, *declared]):
                place = "`categorical`" if problem.formula is None else "the formula"
                raise InputError(f"problem.{key} names {name!r}, which is not in {place}")
    if problem.features == () and family and not family.has_intercept:
        raise InputError(
            f"problem.{'features is empty' if problem.formula is None else 'formula has no term'}, "
            f"and {problem.model!r} has no intercept to fit"
        )
    if problem.classes and not (family and family.classifies):
        raise InputError(f"problem.classes has no meaning for {problem.model!r}")


def _check_penalties(problem: ProblemConfig, solver: SolverConfig) -> None:
    if problem.standard_errors and (key := "l1" if problem.l1 else "l2" if problem.l2 else None):
        raise InputError(
            f"problem.standard_errors does not go with the penalty problem.{key}, which biases "
            "the estimates towards 0. Remove one of them"
        )
    if problem.l1 and solver.method in ("gd", "paper"):
        raise InputError(f"problem.l1 needs the method newton or lbfgs, not {solver.method!r}")
    if problem.searched is None:
        if problem.folds != ProblemConfig().folds:
            raise InputError('problem.folds goes with l1 = "cv" or l2 = "cv"')
    elif problem.l1 == problem.l2:
        raise InputError('problem.l1 and problem.l2 are both "cv"; give one of them a number')
    elif problem.model not in FAMILIES or solver.method in ("gd", "paper") or not solver.tolerance:
        raise InputError(
            f'problem.{problem.searched} = "cv" needs a model of a table, the method newton or '
            "lbfgs, and a tolerance above 0"
        )
