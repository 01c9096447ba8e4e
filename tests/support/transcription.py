"""Algorithms 1 and 2 of the paper, line by line, sharing no code with peerd."""

import numpy as np


def algorithm(parts, *, step, r, epsilon, max_iterations, edges=None, zeta=0.0):
    """Return x, s and the number of syncs. `edges` join ids that count from 1."""
    N, n = len(parts), parts[0][1].size
    linked = np.ones((N, N), bool)
    if edges is not None:
        linked = np.zeros((N, N), bool)
        for a, b in edges:
            linked[a - 1, b - 1] = linked[b - 1, a - 1] = True
    tau = epsilon if edges is None else max(epsilon, zeta)
    delta = 2 * epsilon / np.sqrt(n)
    x, s, syncs = np.zeros((N, n)), 0, 0
    while s < max_iterations:
        k = 0
        while True:
            g = np.array([2 * B.T @ B @ x[i] + c for i, (B, c) in enumerate(parts)])
            sent = delta * np.round(g / delta) if epsilon else g
            h = np.array(
                [g[i] + sum(sent[j] for j in range(N) if j != i and linked[i, j]) for i in range(N)]
            )
            previous, x, k = x, x - step * h, k + 1
            if r == 0 or np.any(k - 1 > r * np.linalg.norm(h, axis=1) / (2 * tau * N) - 0.5):
                break
        if k != 1:
            x, s = np.tile(previous.mean(axis=0), (N, 1)), s + k - 1
        else:
            x, s = np.tile(x.mean(axis=0), (N, 1)), s + k
        syncs += 1
    return x[0], s, syncs


def newton_rounds(X, y, tolerance=1e-6):
    """The gradients that exact Newton takes for a binary fit with the default penalty."""
    X = X[:, X.std(axis=0) > 0]
    Z = np.c_[(X - X.mean(axis=0)) / X.std(axis=0), np.ones(len(y))]
    penalty, w, lengths = np.diag([1.0] * X.shape[1] + [0.0]), np.zeros(Z.shape[1]), []
    while True:
        p = 1 / (1 + np.exp(-Z @ w))
        gradient = Z.T @ (p - y) + penalty @ w
        lengths.append(np.linalg.norm(gradient))
        if lengths[-1] <= tolerance * lengths[0]:
            return len(lengths)
        w -= np.linalg.solve((Z.T * (p * (1 - p))) @ Z + penalty, gradient)
