"""A site's guards and policy, declared levels, and what `check` discloses."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import peerd
from peerd import InputError
from peerd.cli.main import main
from peerd.network.transport.keys import create_key
from peerd.node.config import load_config
from peerd.tables import shard_from_arrays
from peerd.tables.notices import in_full
from tests.simulator.swarm import Swarm
from tests.study.test_curious import listening
from tests.support import problems

PROBLEM = {"target": "y", "categorical": ["ward"]}


def frames():
    rng = np.random.default_rng(0)
    return [
        pd.DataFrame(
            {
                "age": rng.normal(60, 9, 30),
                "smokes": np.arange(30) % 2,
                "ward": np.resize(["north", "south", "east"], 30),
                "y": rng.permutation(np.resize(["ill", "well"], 30)),
            }
        )
        for _ in range(3)
    ]


def rare(column, value, usual=None):
    def change(frame):
        frame = frame if usual is None else frame.assign(**{column: usual})
        return frame.assign(**{column: frame[column].mask(frame.index < 2, value)})

    return change


SMALL = [
    ({"min_rows": 10}, lambda frame: frame[:9], "it has 9 rows, and min_rows is 10"),
    ({"min_count": 3}, rare("ward", "secret"), "'ward' is 'secret' in only 2 of its rows"),
    ({"min_count": 3}, rare("y", "ill", "well"), "'y' is 'ill' in only 2"),
    ({"min_count": 3}, rare("smokes", 7, 0), "'smokes' is '7' in only 2"),
    ({"max_weights_per_row": 0.33}, lambda frame: frame[:18], "6 weights for the 18 rows"),
]


@pytest.mark.parametrize(("guard", "change", "cause"), SMALL)
def test_a_guard_refuses_before_anything_leaves_and_keeps_its_cause(guard, change, cause):
    shards = frames()
    assert Swarm(shards, PROBLEM, privacy=guard).run().result.warnings == []
    shards[2] = change(shards[2])
    with listening() as messages:
        *others, own = Swarm(shards, PROBLEM, privacy=guard).run().outcomes.values()
    assert isinstance(own, InputError) and cause in str(own)
    assert {str(error) for error in others} == {
        "peer 3 stopped the run: peer 3's policy refused this run"
    }
    assert not [message for message in messages if message.sender == 3]


def test_the_others_levels_count_among_the_weights_before_any_number_leaves():
    shards = frames()
    shards[0] = pd.concat([shards[0]] * 3).assign(ward=np.arange(90) % 9)
    with listening() as messages:
        run = Swarm(shards, PROBLEM, privacy={"max_weights_per_row": 0.33}).run()
    assert all("policy refused" in str(error) for error in run.outcomes.values())
    assert all("Meeting._greet" in message.callers for message in messages)


@pytest.mark.parametrize(("change", "cause"), [case[1:] for case in SMALL[:4]])
def test_with_no_guard_the_site_is_warned_and_the_run_goes_on(change, cause):
    *others, own = frames()
    run = Swarm([*others, change(own)], PROBLEM, privacy={"masked": "auto"}).run()
    own = [in_full(result.warnings, result.pooled) for result in run.outcomes.values()]
    warned = [[w for w in warnings if "usual privacy guards" in w] for warnings in own]
    assert run.result.status == "converged" and warned[:2] == [[], []] and cause in warned[2][0]


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
@pytest.mark.parametrize("seed", range(10))
def test_the_smallest_cell_by_counting(layout, seed):
    rng = np.random.default_rng(seed)
    X = rng.choice([0, 1, 5, np.nan], (90, 30), p=[0.75, 0.2, 0.01, 0.04]) - rng.integers(
        2, size=30
    )
    shard = shard_from_arrays(layout(X), rng.normal(size=90), classify=False, missing="mean")
    counts = [np.unique(column[~np.isnan(column)], return_counts=True)[1] for column in X.T]
    for least in (10, 15, 20):
        right = [f"x{at}" for at, own in enumerate(counts) if own.sum() - own.max() < least]
        found = [column for column, cause in shard.small_cells.too_few(least) if "only" in cause]
        assert found == right


def test_declared_labels_are_all_that_a_site_tells():
    declared = {"levels": {"ward": ["west", "south", "north", "east"]}, "classes": ["well", "ill"]}
    told, fits = [], []
    for last in (frames()[2], frames()[2].assign(ward="east", y="ill")):
        with listening() as messages:
            fits.append(Swarm([*frames()[:2], last], PROBLEM | declared, keys=True).run().result)
        told.append(
            [m.data for m in messages if m.sender == 3 and "Meeting._greet" in m.callers][1]
        )
    assert told[0] == told[1]
    plain, model = Swarm(frames(), PROBLEM).run().result.model, fits[0].model
    assert (model.features, list(model.classes)) == (
        [*plain.features, "ward=west"],
        ["ill", "well"],
    )
    np.testing.assert_allclose(model.coef[0], [*plain.coef[0], 0], atol=1e-6)
    shards = [*frames()[:2], rare("ward", "secret")(frames()[2])]
    errors = list(map(str, Swarm(shards, PROBLEM | declared).run().outcomes.values()))
    assert all("problem.levels.ward does not list" in error for error in errors)
    assert ["secret" in error for error in errors] == [False, False, True]


@pytest.mark.parametrize(
    ("count", "keys", "solver", "reason"),
    [
        (3, False, {}, "need keys"),
        (2, True, {}, "at least three sites"),
        (3, True, {"method": "paper", "epsilon": 1e-3}, "'paper'"),
    ],
)
def test_masks_that_cannot_be_had(count, keys, solver, reason):
    shards = [*problems.quadratics(count), *[None] * (count == 2)]
    with pytest.raises(InputError, match=f"masked = true cannot be met: .*{reason}"):
        Swarm(shards, solver=solver, privacy={"masked": True}, keys=keys).run()
    assert not Swarm(shards, solver=solver, keys=keys).run().result.masked


def test_a_guard_is_never_skipped_for_want_of_rows():
    with pytest.raises(InputError, match="`min_rows` is set, and can be checked only on a table"):
        peerd.run_swarm(problems.quadratics(2), model="quadratic", min_rows=5)


def test_a_checkpoint_outlives_the_coming_of_keys():
    first = Swarm(frames(), PROBLEM, {"max_iterations": 2}).run()
    second = Swarm(frames(), PROBLEM, keys=True, disks=first.disks).run()
    assert not second.result.masked and second.rounds[1][0].round == first.result.rounds + 1
    second.disks[2].clear()
    third = Swarm(frames(), PROBLEM, keys=True, disks=second.disks).run()
    assert third.result.status == "converged" and third.rounds[1] == []  # nothing is fitted anew


@pytest.fixture
def study(site):
    for peer, frame in enumerate(frames(), 1):
        frame.to_csv(site.folder / f"site-{peer}.csv", index=False)
    each = {i: {"public_key": create_key(site.folder / f"keys/peer-{i}.key")} for i in (1, 2, 3)}

    def configure(privacy="", **problem):
        path = site.configure(3, PROBLEM | {"data": "site-{id}.csv"} | problem, each=each)
        path.write_text(f"{path.read_text()}[privacy]\n{privacy}\n")
        return path

    return configure


def policy(site, text):
    (site.folder / "site.toml").write_text(text)
    return site.folder / "site.toml"


@pytest.mark.parametrize("header", ["", "[privacy]\n"])
def test_the_stricter_holds(site, study, header):
    own = policy(
        site, f"{header}min_rows = 5\nmin_count = 9\nmax_weights_per_row = 0.5\nmasked = true"
    )
    joined = load_config(
        study("min_rows = 20\nmax_weights_per_row = 0.1\nmasked = false"), own
    ).policy
    assert (joined.min_rows, joined.min_count, joined.max_weights_per_row) == (20, 9, 0.1)
    assert joined.masked is True


def test_one_sites_demand_masks_the_run_and_its_refusal_stops_it(site, study):
    study("masked = false")

    def run(text, code):
        own = site.start(3, "--fresh", "--policy", policy(site, text))
        return [p.finish(code) for p in (site.start(1, "--fresh"), site.start(2, "--fresh"), own)]

    assert all("sums are masked" in log for log in run("masked = true", 0))
    assert site.result(1)["masked"] and site.model()["coef"].any()
    *others, own = run('columns = ["y", "AGE", "ward"]', 2)
    assert "the fit uses 'smokes', which `columns` does not list" in own
    assert all("peer 3's policy refused" in log and "smokes" not in log for log in others)
    assert "smokes" not in json.dumps(site.result(1))


def check(path, *flags):
    return main(["check", "--id", "2", "--peers", str(path), "--offline", *map(str, flags)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot read"),
        ("min_rows = ", "not valid TOML"),
        ("min_row = 3", "did you mean 'min_rows'"),
        ("min_rows = -1", "min_rows"),
        ("min_rows = 1\n[privacy]\nmin_rows = 2", "twice"),
        ("", "has no settings"),
    ],
)
def test_a_policy_that_cannot_be_read_is_refused(site, study, capfd, text, message):
    path = site.folder / "absent.toml" if text is None else policy(site, text)
    assert check(study(), "--policy", path) == 2
    assert re.search(f"{path.name}.*{message}|{message}.*{path.name}", capfd.readouterr().err)


@pytest.mark.parametrize("key", ["model", "topology"])
def test_code_that_the_policy_forbids_is_never_imported(site, study, capfd, key):
    (site.folder / "planted.py").write_text("open(__file__ + '.ran', 'w')")
    path = study(**{"model": "planted:make"} if key == "model" else {})
    if key == "topology":
        path.write_text(
            path.read_text().replace("[network]", '[network]\ntopology = "planted:make"')
        )
    assert check(path, "--policy", policy(site, "allow_code = false")) == 2
    assert "allow_code is false" in capfd.readouterr().err
    assert not (site.folder / "planted.py.ran").exists()


def test_check_says_what_would_leave(site, study, capfd):
    assert check(study(), "--policy", policy(site, "min_count = 3")) == 0
    text = capfd.readouterr().out
    assert "would send to peer 1, peer 3, encrypted" in text and "min_count = 3" in text
    assert "levels of ward that occur here: east, north, south" in text and "  Masked" in text
    assert check(study("masked = false", levels={"ward": ["north", "south", "east"]})) == 0
    text = capfd.readouterr().out
    assert "NOT masked" in text and "north" not in text and "occur here: ill, well" in text
