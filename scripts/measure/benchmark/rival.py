"""One rank of a rival: SciPy's L-BFGS, Newton's method or gradient descent, over an all-reduce.

It is given peerd's own objective and coordinates (centred columns, a weighted intercept, nothing
sent for constant columns), which save it rounds and bytes. So the comparison is of the exchange.
"""

import atexit
import json
import sys
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from peerd.models.families import FAMILIES, Response
from peerd.models.fitting.design import Design
from peerd.models.fitting.linear import Linear
from peerd.models.fitting.moments import column_moments
from peerd.models.fitting.scaling import choose_scaling

AllReduce = Callable[[np.ndarray], np.ndarray]


class Reached(Exception):
    pass


def gloo(job: dict[str, Any]) -> AllReduce:
    import torch
    import torch.distributed as distributed

    torch.set_num_threads(1)
    distributed.init_process_group(
        "gloo", f"file://{job['store']}", timedelta(minutes=10), job["ranks"], job["rank"]
    )
    # Gloo's threads abort the process if they outlive the interpreter.
    atexit.register(distributed.destroy_process_group)

    def all_reduce(array: np.ndarray) -> np.ndarray:
        distributed.all_reduce(torch.from_numpy(array))
        return array

    return all_reduce


def mpi(job: dict[str, Any]) -> AllReduce:
    from mpi4py import MPI

    def all_reduce(array: np.ndarray) -> np.ndarray:
        MPI.COMM_WORLD.Allreduce(MPI.IN_PLACE, array)
        return array

    return all_reduce


def main(job: dict[str, Any]) -> None:
    rank, ranks = job["rank"], job["ranks"]
    if job["data"].endswith("npz"):
        X, y = (np.load(job["data"])[name] for name in "Xy")
    else:
        from sklearn.datasets import load_svmlight_file

        X, y = load_svmlight_file(job["data"], n_features=job["columns"], zero_based=False)
    _, mean, scatter = column_moments(X)  # part of loading, as in peerd
    all_reduce = {"gloo": gloo, "mpi": mpi}[job["library"]](job)
    all_reduce(np.zeros(1))
    began = time.perf_counter()

    sums = all_reduce(np.concatenate([[len(y)], len(y) * mean, scatter + len(y) * mean**2]))
    rows, (total, squares) = int(sums[0]), sums[1:].reshape(2, -1)
    family = FAMILIES["logistic"]
    scaling = choose_scaling(
        family,
        rows,
        total / rows,
        squares - total**2 / rows,
        l2=job["l2"],
        standardize=False,
    )
    loss = family.loss(Response(y.astype(int), job["classes"]))
    objective = Linear(Design(X, scaling), loss, scaling, len(y) / rows)
    size, losses = objective.dimension, []

    def pooled(x: np.ndarray, extra: np.ndarray | tuple[()] = ()) -> tuple[float, np.ndarray]:
        loss, gradient = objective.value_and_gradient(x)
        # Each rank's loss travels in three slots of its own, so that float32 does not round it.
        buffer = np.concatenate([np.zeros(3 * ranks), gradient, extra], dtype=job["dtype"])
        for slot in range(3 * rank, 3 * rank + 3):
            buffer[slot] = loss
            loss -= float(buffer[slot])
        summed = all_reduce(buffer).astype(np.float64)
        losses.append(float(summed[: 3 * ranks].sum()))
        if losses[-1] <= job["loss"] * (1 + 1e-14):
            raise Reached
        return losses[-1], summed[3 * ranks :]

    x, reached = np.zeros(size), False
    try:
        if job["method"] == "lbfgs":
            options = {"maxcor": job["memory"], "ftol": 0, "gtol": 0, "maxfun": 1000}
            minimize(pooled, x, jac=True, method="L-BFGS-B", options=options)
        elif job["method"] == "newton":  # the upper triangle, in the gradient's message
            upper, hessian = np.triu(np.ones((size, size), bool)), np.zeros((size, size))
            for _ in range(50):
                summed = pooled(x, objective.curvature(x, None)[upper])[1]
                hessian[upper] = summed[size:]
                x -= cho_solve(cho_factor(hessian, check_finite=False), summed[:size])
        else:
            step = 1 / all_reduce(np.array([objective.smoothness]))[0]
            for _ in range(2000):
                x -= step * pooled(x)[1]
    except Reached:
        reached = True
    seconds = time.perf_counter() - began
    record = {"seconds": seconds, "rounds": len(losses), "loss": min(losses), "reached": reached}
    Path(job["result"]).write_text(json.dumps(record))
    all_reduce(np.zeros(1))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
