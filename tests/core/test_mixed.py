"""A site without a compiler among sites that had one."""

import os
import zipfile

import numpy as np
import pytest

from peerd.core.kernels import loops, plain
from tests.support.wheel import build_wheel


@pytest.mark.parametrize(("method", "columns"), [("newton", 70), ("lbfgs", 70), ("lbfgs", 4300)])
def test_peers_of_both_kinds_get_the_pooled_fit_without_a_sync(site, method, columns):
    rng = np.random.default_rng(columns)
    X = rng.normal(size=(150, columns))
    y = (X[:, 0] + rng.logistic(size=150) > 0).astype(int)
    for peer in (1, 2, 3):
        np.savez(site.folder / f"{peer}.npz", X=X[peer - 1 :: 3], y=y[peer - 1 :: 3])
    problem = {"data": "{id}.npz", "l2": 0.1, "standardize": False}
    site.configure(3, problem, {"method": method, "tolerance": 1e-9})
    pure = os.environ | {"PEERD_PURE_PYTHON": "1"}
    odd = site.peerd("--id", 2, "--peers", "peers.toml", "--out", "out", env=pure)
    for process in (odd, site.start(1), site.start(3)):
        process.finish()
    model = site.model()
    coef = model["coef"][0]
    residuals = 1 / (1 + np.exp(-X @ coef - model["intercept"])) - y
    assert np.abs(residuals @ X / 150 + 0.1 * coef).max() < 1e-8
    assert site.result()["syncs"] == 0


@pytest.mark.parametrize("variables", [{"CC": "no-such-compiler"}, {"PEERD_PURE_PYTHON": "1"}])
def test_a_wheel_needs_no_compiler_and_then_fits_any_machine(tmp_path, variables):
    wheel = build_wheel(tmp_path, **variables)
    names = zipfile.ZipFile(wheel).namelist()
    assert wheel.name.endswith("py3-none-any.whl") and "peerd/core/kernels/plain.py" in names
    assert not [name for name in names if name.endswith((".so", ".c", ".h", "hook.py"))]


def test_check_says_when_it_runs_without_the_compiled_kernels(site):
    np.savez(site.folder / "1.npz", X=np.arange(40.0)[:, None], y=np.arange(40) % 2)
    site.configure(1, {"data": "{id}.npz"})
    command = "check", "--id", 1, "--peers", "peers.toml", "--offline"
    pure = os.environ | {"PEERD_PURE_PYTHON": "1"}
    assert "kernels: not compiled" in site.peerd(*command, env=pure).finish()
    assert ("kernels: not compiled" in site.peerd(*command).finish()) == (loops is plain)
