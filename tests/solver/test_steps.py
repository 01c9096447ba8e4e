import numpy as np
import pytest
from scipy.optimize import LbfgsInvHessProduct, minimize, rosen, rosen_der

from peerd.solver.steps import GradientStep, LbfgsStep, Trial, lbfgs
from peerd.solver.steps.line_search import LineSearch
from tests.support import problems

STEPS = {
    "gradient": lambda n, smoothness: GradientStep(1 / smoothness),
    "lbfgs": lambda n, smoothness: LbfgsStep(n, None, None),
    "short lbfgs": lambda n, smoothness: LbfgsStep(n, 1, None),
}


def minimise(step, value, gradient, x, limit):
    """Yield each accepted point."""
    for _ in range(limit):
        trial, factor = step.propose(x, gradient(x)), None
        while factor != 1:
            move = trial - x
            rise = value(trial) - value(x)
            factor = step.review(
                Trial(rise, gradient(x) @ move, gradient(trial) @ move, abs(value(x)))
            )
            if factor == 0:
                return
            trial = trial if factor == 1 else x + factor * move
        x = trial
        x.flags.writeable = False
        yield x


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_every_step_finds_a_quadratics_minimum(name, scale):
    parts = [(B, c * scale) for B, c in problems.quadratics(3)]
    step = STEPS[name](10, problems.curvatures(parts)[0])
    value, gradient = (lambda x, f=f: f(parts, x) for f in (problems.value, problems.gradient))
    *_, x = minimise(step, value, gradient, np.zeros(10), 400)
    assert problems.relative_error(x, problems.optimum(parts)) < 1e-12


def test_the_compact_form_is_scipys_two_loop_recursion(monkeypatch):
    monkeypatch.setattr(lbfgs, "_conjugation", lambda *_: (0.0, 1.0))
    monkeypatch.setattr(lbfgs, "_GRID_BITS", 60)
    step, points = LbfgsStep(6, 3, None), [np.zeros(6)]
    points += minimise(step, rosen, rosen_der, points[0], 9)
    gradients = np.array([rosen_der(x) for x in points])
    s, y = np.diff(points, axis=0)[-3:], np.diff(gradients, axis=0)[-3:]
    scale = s[-1] @ y[-1] / (y[-1] @ y[-1])  # SciPy's starts from the identity
    expected = scale * LbfgsInvHessProduct(s / scale, y).matvec(gradients[-1])
    np.testing.assert_allclose(points[-1] - step.propose(points[-1], gradients[-1]), expected)


def test_lbfgs_ends_a_quadratic_in_about_n_steps_like_conjugate_gradients():
    parts = problems.quadratics(1, 12)
    value, gradient = (lambda x, f=f: f(parts, x) for f in (problems.value, problems.gradient))
    *_, x = minimise(LbfgsStep(12, None, None), value, gradient, np.zeros(12), 14)
    options = {"maxcor": 100, "maxiter": 14, "ftol": 0, "gtol": 0}
    plain = minimize(value, np.zeros(12), jac=gradient, method="L-BFGS-B", options=options).x
    best = problems.optimum(parts)
    assert problems.relative_error(x, best) < 1e-6 < 1e-3 < problems.relative_error(plain, best)


def test_lbfgs_solves_a_problem_that_is_not_convex():
    *_, x = minimise(LbfgsStep(4, None, None), rosen, rosen_der, np.zeros(4), 100)
    np.testing.assert_allclose(x, 1, rtol=1e-8)


def test_slopes_decide_when_the_loss_has_no_digits_left():
    assert LineSearch().review(Trial(1e-17, -1e-20, 0.0, 1.0)) == 1
    assert LineSearch().review(Trial(0.0, -1e-20, 3e-20, 1.0)) == pytest.approx(0.25)
    assert LineSearch().review(Trial(0.0, 1e-20, 3e-20, 1.0)) == 0


@pytest.mark.parametrize("name", STEPS)
def test_a_step_that_forgets_is_as_new(name):
    used, new = STEPS[name](4, 1e3), STEPS[name](4, 1e3)
    *_, x = minimise(used, rosen, rosen_der, np.zeros(4), 5)
    used.forget()
    assert np.array_equal(used.propose(x, rosen_der(x)), new.propose(x, rosen_der(x)))


def test_a_change_of_gradient_that_is_all_error_teaches_only_the_curvature_along_the_move():
    step, x = LbfgsStep(2, None, 1.0), np.zeros(2)
    x = step.propose(x, np.array([-1.0, 0.0]), 5.0)
    assert step.review(Trial(-0.5, -1.0, 0.0, 1.0)) == 1
    np.testing.assert_allclose(step.propose(x, np.array([0.0, 3.0]), 5.0), [1, -3])
