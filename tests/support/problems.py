"""Problems whose answers are known without peerd."""

import itertools

import numpy as np

QUADRATIC = {"model": "quadratic", "data": "shard-{id}.npz"}

# A quadratic whose gradient is held back while a file named `hold` or `hold-ID` exists, from the
# evaluation numbered in that file on. It lets a test act in mid-run without racing the run.
GATED = {"model": "gated:make", "data": "shard-{id}.npz"}
_GATED_SOURCE = """
import pathlib, time
import numpy as np

class Gated:
    def __init__(self, peer, path, options):
        arrays = np.load(path)
        self.B, self.c = arrays["B"], arrays["c"]
        self.dimension = self.c.size
        self.smoothness = 2 * np.linalg.norm(self.B, 2) ** 2
        self.gates = [path.with_name("hold"), path.with_name(f"hold-{peer}")]
        self.calls, self.pause = 0, options.get("pause", 0)

    def held(self):
        for gate in self.gates:
            try:
                if self.calls >= int(gate.read_text() or 0):
                    return True
            except FileNotFoundError:
                pass

    def value_and_gradient(self, x):
        while self.held():
            time.sleep(0.01)
        time.sleep(self.pause)
        self.calls += 1
        image = self.B @ x
        return image @ image + self.c @ x, 2 * self.B.T @ image + self.c

make = Gated
"""


def quadratics(peers, dimension=10, seed=0, rows=None):
    rng = np.random.default_rng(seed)
    shape = (rows or dimension + 5, dimension)
    return [(rng.normal(size=shape), rng.normal(size=dimension)) for _ in range(peers)]


def write_quadratics(folder, parts):
    for peer, (B, c) in enumerate(parts, 1):
        np.savez(folder / f"shard-{peer}.npz", B=B, c=c)
    (folder / "gated.py").write_text(_GATED_SOURCE)
    return parts


def optimum(parts, weights=None):
    weighted = list(zip(weights or itertools.repeat(1), parts, strict=False))
    hessian = sum(2 * w * B.T @ B for w, (B, _) in weighted)
    return np.linalg.solve(hessian, -sum(w * c for w, (_, c) in weighted))


def value(parts, x):
    return sum((B @ x) @ (B @ x) + c @ x for B, c in parts)


def gradient(parts, x):
    return sum(2 * B.T @ (B @ x) + c for B, c in parts)


def curvatures(parts):
    """The paper's L and ℓ."""
    spectra = [np.linalg.eigvalsh(2 * B.T @ B) for B, _ in parts]
    return float(sum(s[-1] for s in spectra)), float(min(s[0] for s in spectra))


def relative_error(found, right):
    return np.linalg.norm(np.ravel(found) - np.ravel(right)) / np.linalg.norm(right)


def random_edges(peers, rng, extra=None):
    """A random tree on the ids 1 to `peers`, and a few more edges."""
    order = (1 + rng.permutation(peers)).tolist()
    edges = {tuple(sorted((order[i], order[rng.integers(i)]))) for i in range(1, peers)}
    for _ in range(peers // 2 if extra is None else extra):
        edges.add(tuple(sorted((1 + rng.choice(peers, 2, replace=False)).tolist())))
    return [list(edge) for edge in sorted(edges)]


def skewed(X, y, cuts=(0.08, 0.3, 0.55)):
    """Shards of unequal sizes, sorted by their target, so that some lack whole classes."""
    ends = [int(cut * len(y)) for cut in cuts]
    return [(X[rows], y[rows]) for rows in np.split(np.argsort(y, kind="stable"), ends)]


def pooled_fit(X, y, model="logistic", l2=None, standardize=True):
    """scikit-learn's coefficients and intercepts, for the original columns."""
    import sklearn
    from sklearn.linear_model import LogisticRegression, Ridge
    from sklearn.preprocessing import StandardScaler

    alpha = 1.0 if l2 is None else l2 * len(y)
    scaler = StandardScaler(with_std=standardize).fit(X)
    estimator = Ridge(alpha=alpha, solver="svd")
    if model == "logistic":
        # Before 1.6, newton-cholesky fits each class against the rest.
        is_apart = sklearn.__version__.startswith("1.5.") and len(np.unique(y)) > 2
        solver = "newton-cg" if is_apart else "newton-cholesky"
        estimator = LogisticRegression(C=1 / alpha, solver=solver, tol=1e-13, max_iter=500)
    estimator.fit(scaler.transform(X), y)
    coef = estimator.coef_ / (scaler.scale_ if standardize else 1)
    return coef, estimator.intercept_ - coef @ scaler.mean_


def about_the_fit(result):
    """Its warnings but those about a site's data, which sorted shards rightly get."""
    return [text for text in result.warnings if not text.startswith("peer ")]
