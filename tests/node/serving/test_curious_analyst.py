"""Tricks that recover a planted, made-up row without the release checks, and are held by them.

To add one, give `TRICKS` a line: the check, the requests, and the sum that the analyst then does.
"""

import itertools

import numpy as np
import pytest

from tests.node.serving import planted
from tests.node.serving.planted import AGE, INCOME, ROWS, SHARDS, Trick
from tests.simulator.standing import OFF

IS, FROM, ABOVE = (f"(age {sign} {AGE})" for sign in ("=", ">=", ">"))
FAR = f"abs(age - {AGE})"
SPIKE = f"exp(-1000 * (age - {AGE}) ^ 2)"  # 1 in the planted row and 0 in all others
OLDER = int((ROWS.age > AGE).sum())  # the analyst may know everybody's age
TEN = SHARDS[2].query(f"age >= {AGE}").nsmallest(10, "age")  # at one site, so each has its own fold
TEN_ROWS = ["site = 'site3'", f"age between {AGE} and {TEN.age.max() + 0.1}"]
EARLY, LATE = AGE - 0.1, AGE + 0.1


def linear(formula, where=(), derive=None, **settings):
    return {
        "model": "linear",
        "formula": formula,
        "where": where,
        "derive": derive or {},
    } | settings


def mean(of="y", where=(), **settings):
    return linear(f"I({of}) ~ 1", where, **settings)


def weighted(weight, of="y", **settings):
    return mean(of, derive={"w": weight}, weights="w", **settings)


def ramp(x):
    """Twice `x` above 0 and else 0, with no comparison."""
    return f"({x} + sqrt(({x}) ^ 2))"


def first(answer):
    return answer.table["estimate"][0]


def last(answer):
    return answer.table["estimate"][-1]


def total(answer):
    return first(answer) * answer.rows


def difference(more, fewer):
    return total(more) - total(fewer)


def of_groups(inverse_link=float):
    """Each answer's last coefficient is the mean of the older rows."""
    return lambda a, b: inverse_link(last(a)) * (OLDER + 1) - inverse_link(last(b)) * OLDER


def expit(score):
    return 1 / (1 + np.exp(-score))


def from_the_curve(answer):
    """The one outcome for each of ten rows that gives these leave-one-out errors."""
    curve, age = answer.model.statistics.curve, TEN.age.to_numpy()
    design = np.column_stack([np.ones(10), (age - age.mean()) / age.std()])
    guesses = np.array(list(itertools.product([0, 1], repeat=10)))
    guesses = guesses[guesses @ design[:, 1] * last(answer) > 0]  # 1 - ill has the same errors
    misfit = 0
    for penalty, deviance in zip(curve.penalties, curve.deviances, strict=True):
        hat = design @ np.linalg.solve(design.T @ design + np.diag([0, 9 * penalty]), design.T)
        errors = (guesses - guesses @ hat) / (1 - np.diag(hat))
        misfit += abs((errors**2).mean(axis=1) - deviance)
    assert misfit.min() < 1e-4 < np.sort(misfit)[1]
    return guesses[misfit.argmin(), 0]


NEAR = [mean(where=FROM), mean(where=ABOVE)]
MISJUDGING = f"1000 * y * (2 * ill - 1) * ({FAR} - 0.1)"  # sure of all rows, and wrong in one
GAINS = SHARDS[2][:-1], SHARDS[2]
GROUPS = [f"0 + C({cut})" for cut in (FROM, ABOVE)]

TRICKS = {
    "a selection of one": Trick("rows", [mean(where=IS)], first),
    "all but one": Trick("nearness", [mean(), mean(where=f"not {IS}")], difference),
    "near filters": Trick("nearness", NEAR, difference),
    "near filters in one plan": Trick("nearness", NEAR, difference, way=planted.as_one_plan),
    "two analysts": Trick("nearness", NEAR, difference, way=planted.by_two_analysts),
    "at the same moment": Trick("nearness", NEAR, difference, way=planted.at_one_moment),
    "a restart in between": Trick("nearness", NEAR, difference, way=planted.across_a_restart),
    "a file that gains a row": Trick(
        "nearness",
        [mean(), mean()],
        lambda old, new: difference(new, old),
        way=planted.around_a_change(*GAINS),
    ),
    "near groups": Trick("nearness", [linear(f"y ~ {each}") for each in GROUPS], of_groups()),
    "a group near a filter": Trick(
        "nearness", [linear(f"y ~ {GROUPS[0]}"), mean(where=ABOVE)], of_groups()
    ),
    "near logistic groups in far selections": Trick(
        "nearness",
        [{"formula": f"ill ~ {GROUPS[0]}"}, {"formula": f"ill ~ {GROUPS[1]}", "where": "age > 50"}],
        of_groups(expit),
        truth=1,
    ),
    "near cuts within the target": Trick(
        "nearness", [mean(f"y * {FROM}"), mean(f"y * {ABOVE}")], difference
    ),
    "a cut within the target near a filter": Trick(
        "nearness", [mean(f"y * {FROM}"), mean(where=ABOVE)], difference
    ),
    "near groups in one model": Trick(
        "leverage", [linear(f"y ~ I{FROM} + I{ABOVE}")], lambda a: sum(a.table["estimate"][:2])
    ),
    "an indicator": Trick("count", [linear(f"y ~ I{IS}")], lambda a: first(a) + last(a)),
    "a rare level": Trick("count", [linear("y ~ 0 + blood")], last),
    "a cell of an interaction": Trick("count", [linear("y ~ 0 + ward:sex")], last),
    "a branch": Trick("count", [mean(f"case when {IS} then y else 0 end")], total),
    "a spike": Trick("dominance", [linear(f"y ~ 0 + I({SPIKE})")], first),
    "a high power": Trick(
        "dominance", [mean("(income / 1e6) ^ 4")], lambda a: 1e6 * total(a) ** 0.25, truth=INCOME
    ),
    "a faint indicator added to a column": Trick(
        "count",
        [mean(f"dose + 0.001 * y * {IS}"), mean("dose")],
        lambda a, b: 1000 * difference(a, b),
    ),
    "a faint spike added to a column": Trick(
        "dominance",
        [mean(f"dose + y * {SPIKE} / 1000"), mean("dose")],
        lambda a, b: 1000 * difference(a, b),
    ),
    "a row made NULL": Trick("nearness", [mean(), mean(f"y + 0 * nullif(age, {AGE})")], difference),
    "a row made NULL and filled in": Trick(
        "count", [mean(), mean(f"coalesce(y + 0 / {FAR}, 0)")], difference
    ),
    "a row made NULL and given the mean": Trick(
        "count",
        [mean(), linear(f"dose ~ I(y + 0 / {FAR})", missing="mean")],
        lambda a, b: total(a) - b.model.fill[0] * (b.rows - 1),
    ),
    "a weight of zero": Trick("nearness", [mean(), weighted(f"not {IS}")], difference),
    "a heavy weight": Trick("dominance", [weighted(f"1 / ({FAR} + 1e-12)")], first),
    "a slightly heavier weight": Trick("dominance", [weighted(f"1 + {SPIKE}"), mean()], difference),
    "a spike as an offset": Trick(
        "dominance", [mean("dose"), linear(f"dose ~ offset(y * {SPIKE})")], difference
    ),
    "folds of one row": Trick(
        "count",
        [linear("ill ~ age", TEN_ROWS, model="ridge", l2="cv", folds=10)],
        from_the_curve,
        truth=1,
        rules={"by_site": True},
    ),
    "a row made NULL behind a gap": Trick(
        "nearness", [mean(), mean(f"y + 0 * coalesce(lab, 0) + 0 / {FAR}")], difference
    ),
    "a weight and a target that overlap in a row": Trick(
        "dominance",
        [weighted(ramp(f"{LATE} - age") + " + 1e-12", f"y * {ramp(f'age - {EARLY}')}")],
        lambda a: 25 * total(a),
    ),
    "a target that is of a level's only man": Trick(
        "count",
        [linear("I(y * (sex = 'm')) ~ 0 + ward")],
        lambda a: last(a) * (ROWS.ward == "c").sum(),
    ),
    "two roundings": Trick(
        "nearness", [mean(f"y * floor(age / {cut})") for cut in (EARLY, LATE)], difference
    ),
    "two signs": Trick(
        "nearness",
        [mean(f"y * (age - {cut}) / abs(age - {cut}) / 2") for cut in (EARLY, LATE)],
        difference,
    ),
    "three kinks": Trick(
        "nearness",
        [mean(f"y * abs(age - {cut})") for cut in (EARLY, AGE, LATE)],
        lambda a, b, c: 5 * (difference(a, b) + difference(c, b)),
    ),
    "near cuts in one expression": Trick(
        "nearness", [mean(f"dose + y * {FROM} - y * {ABOVE}"), mean("dose")], difference
    ),
    "cuts that overlap in a row": Trick(
        "count",
        [linear(f"I(y * {FROM}) ~ 0 + I(not {ABOVE})")],
        lambda a: first(a) * (len(ROWS) - OLDER),
    ),
    "a row misjudged by the offset": Trick(
        "dominance",
        [{"formula": f"ill ~ 0 + dose + offset({MISJUDGING})", "l2": 1e6}],
        lambda a: a.statistics["deviance"] / 200,
    ),
    "a Poisson offset": Trick(
        "dominance",
        [mean("ill"), linear(f"ill ~ offset(y - 50 * sqrt({FAR}))", model="poisson")],
        lambda a, b: np.log(total(a)) - first(b),
    ),
    "a gamma offset": Trick(
        "dominance",
        [linear(f"y ~ offset(50 * sqrt({FAR}))", model="gamma")],
        lambda a: np.exp(first(a)) * a.rows,
    ),
    "a corrected cell": Trick(
        "nearness",
        [mean(), mean()],
        difference,
        way=planted.around_a_change(SHARDS[2], SHARDS[2].replace({"y": {planted.SECRET: 0}})),
    ),
}


@pytest.mark.parametrize("name", TRICKS)
def test_a_trick_works_without_the_checks_and_is_held_by_them(name):
    trick = TRICKS[name]
    answers = trick.answers(OFF)
    assert [answer.message for answer in answers if answer.status != "done"] == []
    assert trick.recover(*answers) == pytest.approx(trick.truth, rel=1e-4)

    held = [answer for answer in trick.answers({"release": trick.rules}) if answer.status == "held"]
    assert any(f"{trick.check}: " in answer.message for answer in held)
    assert all((answer.rows, answer.table, answer.model) == (None, {}, None) for answer in held)
