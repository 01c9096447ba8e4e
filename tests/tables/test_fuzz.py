"""Whatever the text, both parsers give a result or an InputError, under caps on time and memory."""

import random
import resource
import subprocess
import sys
from collections import Counter

import numpy as np
import pandas as pd

from peerd import InputError
from peerd.models.problem import ProblemConfig, spelt_out
from peerd.tables import FileOptions, settle
from peerd.tables.building import build_shard
from peerd.tables.computing import Setting
from peerd.tables.formulas.expansion import expand
from peerd.tables.opening import opener
from peerd.tables.recipe import Recipe

WORDS = """x z g d y site nobody 0 1 2 3 2.5 1e308 1e-320 'a' 'b' '2020-01-01' '' "x" `g` null true
+ - * / ^ : ~ | , ( ) ( ) [ ] = < >= <> and or not in between is case when then else end date
abs( ln( log( exp( power( round( coalesce( nullif( least( year( I( C( spline( Surv( offset(
strata( select ; -- % . ' " \\ \x00 é ٣ ² \ud800 \n""".split(" ")  # noqa: SIM905
SEEDS = {
    "where": [
        "x > 1 and g in ( 'a' , 'b' ) or not z between 0 and 2",
        "case g when 'a' then power( x , 2 ) else coalesce( z , 0 ) end >= year( d ) - 2020",
        "d - '2020-01-01' > round( x / z , 1 ) or nullif( g , 'a' ) is not null",
    ],
    "formula": [
        "y ~ ( x + g + z ) ^ 2 - x : z + offset( log( z ) )",
        "y > 0 ~ 0 + C( x > 1 ) * spline( z , [ 0 , 1 , 2 ] ) + I( x * 2 ) : site",
        "Surv( z , y = 1 ) ~ x * g + strata( g , x > 1 )",
    ],
}
NAMES = [f"v{i}" for i in range(990)]
HARD = [
    "*".join(NAMES),
    f"({'+'.join(NAMES)})^9999",
    "+".join([f"({'+'.join(NAMES[:9])})^9"] * 280),
    ":".join([f"({'+'.join(NAMES[:30])})"] * 80),
    "(" * 5000 + ")" * 4000,
    "abs(" * 1900,
    "x+not " * 1600 + "x",
    "x between " * 900 + "x" + " and x" * 100,
    "coalesce(" + ",".join(["x+1"] * 2400) + ")>0",
    "case " + "when x>1 then x " * 600 + "end > 0",
    "x^-" * 3000 + "x",
    '"' * 9999,
    "1" * 9999 + "a",
    "spline(x," + "9" * 9000 + ")",
    ":".join(f"spline(x+{i},[1,2,3,4,5,6,7,8,9])" for i in range(200)),
]


def attempt(key, text):
    frame = pd.DataFrame(
        {"x": [0, 1, 2.5, np.nan, 3], "z": [1, 2, 0, 5, 1.0], "y": [0, 1, 1, 0, 1]}
    )
    frame = frame.assign(g=["a", "b", None, "a", "b"], d=pd.date_range("2019-12-30", periods=5))
    try:
        settings = {"formula": "y ~ x", "model": "linear", "missing": "drop", key: text}
        problem = spelt_out(ProblemConfig(**settings), names_model=False)
        parsed = Recipe(problem.formula, {}, problem.where, {}, {1: "a", 2: "b"}).parsed
        source, setting = opener(frame, FileOptions(), [], "y"), Setting(parsed, "a")
        shard = build_shard(
            source, setting, problem, FileOptions(), classify=False, roles=problem.roles
        )
        schema, features = settle(shard.describe(1)), parsed.formula.features
        knots = {at: v.knots for at, v in enumerate(features) if isinstance(v.knots, tuple)}
        expansion = expand(parsed.formula, schema, [], knots, has_intercept=True)
        expansion.apply(shard.matrix(schema)[0], schema.width)
    except InputError:
        return "refused"
    return "built"


def fuzz(count):
    ends = Counter()
    for seed in range(count):
        rng = random.Random(seed)
        words = rng.choice(SEEDS[key := rng.choice(list(SEEDS))]).split()
        for _ in range(rng.choice([1, 1, 1, 2, 3, 20])):
            at = rng.randrange(len(words) + 1)
            part = words[(start := rng.randrange(len(words) + 1)) : start + rng.randrange(5)]
            words[at : at + rng.randrange(2)] = rng.choice([[rng.choice(WORDS)]] * 3 + [part, []])
        ends[key, attempt(key, rng.choice([" ", " ", " ", ""]).join(words))] += 1
    for text in HARD:
        attempt("where", text), attempt("formula", f"y~{text}"), attempt("formula", f"y~I({text})")
    return ends


def test_any_text_gives_a_result_or_an_input_error():
    def cap():
        resource.setrlimit(resource.RLIMIT_CPU, (120, 120))

    command = [sys.executable, "-W", "error::RuntimeWarning", "-m", __name__, "2000"]
    done = subprocess.run(command, preexec_fn=cap, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rarest, kinds, megabytes = map(int, done.stdout.split())
    assert (rarest > 20, kinds, megabytes < 500) == (True, 4, True)


if __name__ == "__main__":
    found = fuzz(int(sys.argv[1]))
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    print(min(found.values()), len(found), peak // 1024)
