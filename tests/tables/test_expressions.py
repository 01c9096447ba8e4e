"""Expressions beside SQLite, and what they refuse."""

import math
import random
import sqlite3

import numpy as np
import pytest

from peerd import InputError
from peerd.tables.expressions.evaluation import evaluate
from peerd.tables.expressions.kinds import NUMBER, TRUTH, Type, check, day_of, unknown_column
from peerd.tables.expressions.parsing import parse
from peerd.tables.readers.batch import Coded

ROWS = 60
STAGES = ("low", "middle", "high")
TYPES = {"x": NUMBER, "y": NUMBER, "ph.ecog": NUMBER, "my name": NUMBER, "ill": TRUTH}
TYPES |= {"s": Type("text"), "t": Type("text"), "day": Type("date"), "id": Type("identifier")}
TYPES |= {"stage": Type("text", STAGES, True), "cp": Type("number", (1.0, 2.0, 3.0), True)}


def value_of(text, **columns):
    expression = parse("where", text)
    for key, step in expression.columns().items():
        if key not in TYPES:
            raise unknown_column(expression.written, step, list(TYPES), known=True)
    rows = len(next(iter(columns.values()), [0]))
    arrays = {
        key: Coded.of(cells, np.arange(rows))
        if TYPES[key].kind == "text"
        else np.array(cells, float)
        for key, cells in columns.items()
    }
    found = evaluate(check(expression, TYPES), arrays, rows)
    if isinstance(found, Coded):
        return [[*found.levels, None][code] for code in found.codes]
    return [None if math.isnan(x) else x for x in found]


def about(values):
    return [pytest.approx(x, rel=1e-13, abs=0) if isinstance(x, float) else x for x in values]


class Trees:
    """Random expressions: with as few brackets as SQL allows, with all of them, and their rank."""

    def __init__(self, seed):
        self.random = random.Random(seed)

    def infix(self, operator, rank, a, b):
        left = a[0] if a[2] >= rank + (rank == 4) else f"({a[0]})"
        right = b[0] if b[2] > rank else f"({b[0]})"
        full = f"({a[1]} {'* 1.0 /' if operator == '/' else operator} {b[1]})"
        return f"{left} {operator} {right}", f"finite{full}", rank

    def call(self, name, *arguments):
        theirs = {"least": "min", "greatest": "max"}.get(name, name)
        ours, full = (", ".join(argument[side] for argument in arguments) for side in (0, 1))
        return f"{name}({ours})", f"finite({theirs}({full}))", 9

    def pattern(self, text, rank, least, *parts):
        ours = [part[0] if part[2] >= least else f"({part[0]})" for part in parts]
        return text.format(*ours), f"({text.format(*(part[1] for part in parts))})", rank

    def of(self, kind, depth):
        pick, own = self.random.choice, lambda: self.of(kind, depth - 1)
        number, truth = (lambda k=k: self.of(k, depth - 1) for k in ("number", "truth"))
        if depth <= 0:
            leaves = {"number": ["x", "y", "x", "y", "0", "1", "2", "2.5", ".5", "1e2", "ill"]}
            leaves |= {"truth": ["ill", "ill", "true", "false"]}
            leaves |= {"text": ["s", "t", "s", "t", "'a'", "'B'", "'it''s'"]}
            return (leaf := pick(leaves[kind] * 3 + ["null"])), leaf, 9
        alike = pick(["number", "number", "text"])
        other = lambda: self.of(alike, depth - 1)  # noqa: E731
        ways = [
            lambda: self.pattern("case when {} then {} end", 9, 0, truth(), own()),
            lambda: self.pattern(
                "CASE WHEN {} THEN {} WHEN {} THEN {} ELSE {} END",
                *(9, 0, truth(), own(), truth(), own(), own()),
            ),
            lambda: self.pattern(
                "case {} when {} then {} else {} end", 9, 0, other(), other(), own(), own()
            ),
            lambda: self.call(pick(["coalesce", "nullif", "least", "greatest"]), own(), own()),
            lambda: self.of(kind, 0),
        ]
        if kind == "number":
            ways += [
                lambda: self.infix(pick("+-"), 5, number(), number()),
                lambda: self.infix(pick("*/"), 6, number(), number()),
                lambda: self.pattern("- {}", 8, 8, number()),
                lambda: self.call(pick(["abs", "sqrt", "floor", "ceil", "round"]), number()),
                lambda: self.call("power", number(), self.of("number", 0)),
                truth,
            ] * 2
        if kind == "truth":
            signs = ["=", "==", "<>", "!=", "<", "<=", ">", ">="]
            negated = pick(["", "not "])
            ways += [
                lambda: self.infix(pick(signs), 4, other(), other()),
                lambda: self.infix("and", 2, truth(), truth()),
                lambda: self.infix("or", 1, truth(), truth()),
                lambda: self.pattern("not {}", 3, 3, truth()),
                lambda: self.pattern(f"{{}} is {negated}null", 4, 5, other()),
                lambda: self.pattern(
                    f"{{}} {negated}in ({{}}, {{}})", 4, 5, other(), other(), other()
                ),
                lambda: self.pattern(
                    f"{{}} {negated}between {{}} and {{}}", 4, 5, other(), other(), other()
                ),
            ] * 2
        return pick(ways)()


@pytest.fixture(scope="module")
def database():
    pick = random.Random(0).choice
    numbers = [None, 0, 1, 2, -1, 0.5, 2.5, -2.5, 7, 1e200]
    pools = {"x": numbers, "y": numbers, "ill": [None, 0, 1]}
    pools |= dict.fromkeys("st", (None, "a", "B", "b", "it's", "é"))
    columns = {name: [pick(pool) for _ in range(ROWS)] for name, pool in pools.items()}
    connection = sqlite3.connect(":memory:")
    try:
        connection.execute("select power(2, 2)")
    except sqlite3.OperationalError:
        pytest.skip("needs a SQLite with its functions of mathematics")
    connection.create_function(
        "finite",
        1,
        lambda x: float(x) if isinstance(x, int) else None if x in (-math.inf, math.inf) else x,
    )
    connection.execute("create table d (x real, y real, ill real, s text, t text)")
    connection.executemany(
        "insert into d values (?, ?, ?, ?, ?)", zip(*columns.values(), strict=True)
    )
    yield connection, columns
    connection.close()


@pytest.mark.parametrize("kind", ["number", "truth", "text"])
def test_random_expressions_are_as_in_sqlite(database, kind):
    connection, columns = database
    filled = 0
    for seed in range(400):
        ours, theirs, _ = Trees(f"{kind}{seed}").of(kind, 1 + seed % 4)
        right = [row[0] for row in connection.execute(f"select {theirs} from d")]
        assert value_of(ours, **columns) == about(right), ours
        filled += len({*right}) > 2
    assert filled > 100


@pytest.mark.parametrize("function", ["ln(x)", "log10(x)", "exp(x)", "round(x / 3, 2)", "x ^ 2"])
def test_functions_are_as_in_sqlite(database, function):
    connection, columns = database
    theirs = function.replace("x ^ 2", "power(x, 2)")
    right = [row[0] for row in connection.execute(f"select finite({theirs}) from d")]
    assert value_of(function, **columns) == about(right)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("7 / 2", 3.5),
        ("1 / 0", None),
        ("1 / (1 / 0)", None),
        ("power(null, 0)", None),
        ("(2 > 1) + (3 > 1)", 2),
        ("round(-2.5) + round(1250, -2) + round(0.49999999999999994)", 1297),
        ("2 * 3 ^ 2 - 2 ^ -1", 17.5),
        ("least(1, null)", None),
        ("3 − 1", 2),
        ("date '2020-03-01' - '2020-02-01'", 29),
        ("year(date '1969-12-31' + 1)", 1970),
        ("(" * 50 + "1" + ")" * 50, 1),
        ("abs(" * 50 + "1" + ")" * 50, 1),
        ("case when true then " * 50 + "1" + " end" * 50, 1),
        ("not " * 50 + "true", 1),
        ("+".join(["1"] * 4000), 4000),
        (f"1999 in ({','.join(map(str, range(2000)))})", 1),
    ],
    ids=lambda value: str(value)[:30],
)
def test_values(text, right):
    assert value_of(text) == [right]


def test_names_match_whatever_their_case_and_may_need_quotes():
    columns = {"ph.ecog": [1], "my name": [10]}
    assert value_of('PH.Ecog + "My  name" + `my name`', **columns) == [21]


def test_dates_are_compared_and_subtracted():
    days = [day_of("2019-12-31"), day_of("2020-01-01T23:00:00"), None]
    assert value_of("day >= '2020-01-01'", day=days) == [0, 1, None]
    assert value_of("year(day) + (day - date '2019-12-30')", day=days) == [2020, 2022, None]


def test_a_codebooks_levels_are_in_its_order():
    stages = [*STAGES, None]
    assert value_of("stage >= 'middle'", stage=stages) == [0, 1, 1, None]
    assert value_of("least(stage, 'middle')", stage=stages) == ["low", "middle", "middle", None]
    assert value_of("cp = '2' or cp in (3)", cp=[1, 2, 3]) == [0, 1, 1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("stge = 'low'", "no column 'stge'; did you mean 'stage'.*character 1"),
        ('s == "male"', "single quotes, as in 'male'.*character 6: s == ▸"),
        ("x + s", "mixed types: 's', which is text.*character 5"),
        ("x = 'old'", "mixed types"),
        ("x and ill", "mixed types: 'x', which is a number, stands where a condition"),
        ("case when ill then 1 else 'a' end", "mixed types"),
        ("day > 5", "mixed types"),
        ("day + day", "mixed types"),
        ("day > '31.01.2020'", "write a date as"),
        ("stage = 'Low'", "not one of the levels, 'low'"),
        ("cp in (1, 4)", "'4' is not one of the levels"),
        ("id = 'a'", "identifier"),
        ("18 < x < 65", "join two comparisons"),
        ("-x ^ 2", "brackets"),
        ("log(x)", "ln or log10"),
        ("sum(x)", "no function"),
        ("row_number() over ()", "no function"),
        ("cast(x as int)", "no function"),
        ("x::int", "cannot stand here"),
        ("x in (select 1)", "`select` is not allowed"),
        ("s like 'a%'", "`like` is not allowed"),
        ("x > 1; drop table d", "';' is not allowed"),
        ("x -- 1", "comments"),
        ("__import__('os')", "no function"),
        ("x > 1 & y > 1", "write `and`"),
        ("s = 'a", "never closed"),
        ("s = ‘a’", "curly"),
        ("(x", "never closed"),
        ("case when ill then 1", "no `end`"),
        ("case when ill 1 end", "operator may be missing"),
        ("abs(x, y)", "takes 1"),
        ("abs(x,)", "value is missing"),
        ("end - x", "put it in double quotes"),
        ("", "value is missing"),
        ("1e999", "too large"),
        ("(" * 51 + "1" + ")" * 51, "more than 50 deep"),
        ("- " * 3000 + "1", "more than 50 deep"),
        ("1+" * 5000 + "1", "10,001 characters"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals_name_their_cause(text, cause):
    with pytest.raises(InputError, match=f"^where.*{cause}"):
        value_of(text)
