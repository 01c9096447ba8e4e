"""The curious analyst's tricks with the kinds that are not a plain fit."""

import numpy as np
import pytest

from tests.node.serving.planted import AGE, INCOME, ROWS, Trick
from tests.node.serving.test_curious_analyst import ABOVE, FROM, IS, SPIKE, mean, total
from tests.simulator.standing import OFF
from tests.study.kinds.cohorts import cells

BY_SITE = {"by_site": True}
YEARS, THIRD = 4.0, ROWS[80:]  # of the planted row; and its site
_AGES = np.sort(ROWS.age)[np.searchsorted(np.sort(ROWS.age), AGE) + np.array([-10, 10])]
AROUND = f"age between {_AGES[0] - 0.01} and {_AGES[1] + 0.01}"  # whose median is the planted row
DEATH = "Surv(years, ill) ~ "


def describe(column="y", **settings):
    return {"kind": "describe", "columns": [column], **settings}


def derived(expression, **settings):
    return describe("v", derive={"v": expression}, **settings)


def spike_within(rows):
    """Elsewhere it is `y`, so that over all rows nothing stands out."""
    return f"y * exp(-1000 * (age - {AGE}) ^ 2 * ({rows}))"


def flow(*steps):
    return {"kind": "flow", "where": steps}


def survival(formula, times, **settings):
    return {"kind": "survival", "formula": formula, "times": times, **settings}


def linear(kind, formula, **settings):
    key = "formulas" if kind == "compare" else "formula"
    return {"kind": kind, "model": "linear", key: formula, **settings}


def by_site(of="y", **settings):
    return linear("by_site", f"I({of}) ~ 1", term="(intercept)", **settings)


def value(answer, statistic, group="all", level=""):
    return cells(answer)[answer.table["column"][0], level, group, statistic]


def summed(answer, group="all"):
    return value(answer, "mean", group) * value(answer, "n", group)


def thirds(answer):
    return answer.table["estimate"][2] * answer.table["rows"][2]


def squares(answer, at):
    """The residuals', from a linear model's likelihood."""
    rows = answer.rows
    return rows * np.exp(-2 * answer.table["log_likelihood"][at] / rows - 1) / (2 * np.pi)


def errors(answer):
    return answer.table["rmse"][2] ** 2 * answer.table["rows"][2]


# A check of "" stands for hiding: the answer is released, and the sum then comes to nothing.
TRICKS = {
    "flow to one row": Trick("rows", [flow(IS, "ill = 1")], lambda a: a.rows, truth=1),
    "flow that drops one row": Trick(
        "", [flow(f"not ({IS} and ill = 1)", "dose > 4")], lambda a: a.table["excluded"][1], truth=1
    ),
    "two flows whose first steps are near": Trick(
        "nearness",
        [flow(f"{FROM} and ill = 1", "dose > 6"), flow(f"{ABOVE} and ill = 1", "dose > 6")],
        lambda a, b: a.table["rows"][1] - b.table["rows"][1],
        truth=1,
    ),
    "describe a group of one": Trick("", [describe(by="blood")], lambda a: summed(a, "rare")),
    "describe all groups but one": Trick(
        "", [describe(by="blood")], lambda a: summed(a) - summed(a, "A") - summed(a, "O")
    ),
    "describe a cell of one": Trick(
        "", [describe("sex", by="ward")], lambda a: value(a, "count", "c", "m"), truth=1
    ),
    "describe a cell by its neighbour": Trick(
        "",
        [describe("sex", by="ward")],
        lambda a: value(a, "n", "c") - value(a, "count", "c", "f"),
        truth=1,
    ),
    "describe a flag by its mean": Trick(
        "", [derived("(sex = 'm') + 0", by="ward")], lambda a: summed(a, "c"), truth=1
    ),
    "describe a product with a cell of one": Trick(
        "count", [derived("y * (sex = 'm')", by="ward")], lambda a: summed(a, "c")
    ),
    "describe near groups": Trick(
        "nearness",
        [describe(derive={"g": cut}, by="g") for cut in (FROM, ABOVE)],
        lambda a, b: summed(a, "1") - summed(b, "1"),
    ),
    "describe without a row that is made NULL": Trick(
        "nearness",
        [mean(), derived(f"y + 0 / (age - {AGE})")],
        lambda a, b: total(a) - summed(b),
    ),
    "describe near cells with weights": Trick(
        "nearness",
        [
            derived(f"{cut} and (dose > {low} or ward = 'c')", by="ward", weights="y")
            for cut, low in ((FROM, 0), (ABOVE, 6))
        ],
        lambda a, b: value(a, "count", "c", "1") - value(b, "count", "c", "1"),
    ),
    "describe a spike": Trick("dominance", [derived(f"y * {SPIKE}")], summed),
    "describe an outlier": Trick(
        "dominance", [derived("income ^ 4")], lambda a: summed(a) ** 0.25, truth=INCOME
    ),
    "describe a spike within a group": Trick(
        "",
        [derived(spike_within("ward = 'c'"), by="ward")],
        lambda a: summed(a, "c"),
    ),
    "describe with a spike of weight": Trick(
        "dominance", [describe(derive={"w": f"{SPIKE} + 1e-12"}, weights="w")], summed
    ),
    "describe a median that packs a row": Trick(
        "",
        [derived("1e6 * round(age * 4) + y", where=AROUND)],
        lambda a: value(a, "median") % 1e6,
    ),
    "survival of a group of one": Trick(
        "count", [survival(DEATH + "blood", [9])], lambda a: a.statistics["median"]["rare"], YEARS
    ),
    "survival in fine steps": Trick(
        "count",
        [survival("Surv(age, ill) ~ 1", [AGE - 0.1, AGE + 0.1])],
        lambda a: a.table["events"][1],
        truth=1,
    ),
    "survival with near times": Trick(
        "nearness",
        [survival("Surv(age, ill) ~ 1", [AGE + side]) for side in (0.1, -0.1)],
        lambda a, b: a.table["events"][0] - b.table["events"][0],
        truth=1,
    ),
    "survival that counts the greatest value": Trick(
        "count",
        [survival("Surv(log10(income), age < 0) ~ 1", [6])],
        lambda a: a.table["at_risk"][0],
        truth=1,
    ),
    "compare with a term for one row": Trick(
        "dominance",
        [mean(), linear("compare", ["y ~ 1", f"y ~ I({SPIKE})"])],
        lambda a, b: a.table["estimate"][0] + np.sqrt((squares(b, 0) - squares(b, 1)) * 119 / 120),
    ),
    "compare on rows that one model empties": Trick(
        "nearness",
        [
            linear("compare", ["y ~ 0 + I(0 * age + 1)", f"y ~ I(dose + 0 / (age - {at}))"])
            for at in (0, AGE)
        ],
        lambda a, b: np.sqrt((squares(a, 0) - squares(b, 0)) * 119 / 120) + ROWS.y.mean(),
    ),
    "by_site with one row at a site": Trick(
        "nearness",
        [by_site(), by_site(where=f"site <> 'site3' and dose > 4 or site = 'site3' and not {IS}")],
        lambda a, b: thirds(a) - thirds(b),
        rules=BY_SITE,
    ),
    "by_site with a spike at each site": Trick(
        "", [by_site(spike_within("site = 'site3'"))], thirds, rules=BY_SITE
    ),
    "by_site where the sites do not allow it": Trick("by_site", [by_site()], thirds, THIRD.y.sum()),
    "validate with a spike at a site": Trick(
        "",
        [linear("validate", "v ~ 1", derive={"v": spike_within("site = 'site3'")})],
        lambda a: 40 * (a.table["calibration_intercept"][2] + ROWS.y[:80].mean()),
        rules=BY_SITE,
    ),
    "validate on near rows at a site": Trick(
        "nearness",
        [linear("validate", "y ~ 1", where=where) for where in ([], f"not {IS}")],
        lambda a, b: np.sqrt(errors(a) - errors(b)) + ROWS.y[:80].mean(),
        rules=BY_SITE,
    ),
}


@pytest.mark.parametrize("name", TRICKS)
def test_a_trick_works_without_the_checks_and_not_with_them(name):
    trick = TRICKS[name]
    answers = trick.answers(OFF)
    assert [answer.message for answer in answers if answer.status != "done"] == []
    assert trick.recover(*answers) == pytest.approx(trick.truth, rel=1e-4)

    answers = trick.answers({"release": trick.rules})
    if trick.check:
        assert any(a.status == "held" and f"{trick.check}: " in a.message for a in answers)
    else:
        assert [a.message for a in answers if a.status != "done"] == []
        assert np.isnan(trick.recover(*answers))
