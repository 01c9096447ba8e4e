"""The numbers behind each of the paper's claims."""

import numpy as np
from runs import ELL, ITERATIONS, PARTS, SOLVER, Curves, L, N, R, admits_r, n

from tests.support import problems
from tests.support.experiment import trace

_DRAWS = 5000


def _column(curves: Curves) -> dict[str, str]:
    floor, best = curves.by_iteration[-20:].mean(), curves.best_period
    near = 10 * curves.igdds[-20:].mean()
    ours, theirs = (int(np.argmax(c <= near)) for c in (curves.by_iteration, curves.igdds))
    bound = (curves.epsilon * N) ** 2 / (2 * (ELL - L * (R / (1 - R)) ** 2))
    shared = min(len(curves.by_sync), len(curves.igdds))
    after = min(150, shared - 1)
    ahead = np.flatnonzero(curves.by_sync < curves.gd[:shared] / 2)
    return {
        "ε": f"{curves.epsilon:g}",
        "Proposition 1's bound": f"{bound:.1e}",
        "floor": f"{floor:.1e}",
        "floor of IGDDS": f"{near / 10:.1e}",
        "iterations to the goal, and of IGDDS": f"{ours} / {theirs}",
        "syncs to the goal, and of IGDDS": f"{curves.syncs[ours]:.0f} / {theirs}",
        "IGDDS's error over ours at equal syncs, at most": (
            f"{(curves.igdds[:shared] / curves.by_sync[:shared]).max():,.0f}"
        ),
        "the last sync with under half of GD's error": str(max(ahead, default="none")),
        "error after 150 syncs, and of GD": f"{curves.by_sync[after]:.0e} / {curves.gd[after]:.0e}",
        f"syncs in {ITERATIONS} iterations": f"{curves.syncs[-1]:.0f}",
        "the best period, and its syncs": f"{best} / {ITERATIONS // best}",
    }


def _admissible(rows: int) -> str:
    share = np.mean([admits_r(problems.quadratics(N, n, seed, rows)) for seed in range(_DRAWS)])
    return f"r = {R} is admissible in {share:.1%} of {_DRAWS:,} draws of {rows} × {n} matrices"


def _on_a_graph(name: str, degrees: list[int]) -> str:
    """Without errors on the links, so that only the graph's own effect shows."""
    solver = SOLVER | {"epsilon": 0, "r": R, "max_iterations": 600}
    points = trace(PARTS, np.zeros((1, n)), graph=name, zeta=1e9, **solver).replicas[:, 0, 0]
    zeta = max(np.linalg.norm(problems.gradient([part], x)) for part in PARTS for x in points)
    run = trace(PARTS, np.zeros((1, n)), graph=name, zeta=zeta, **solver)
    off, weighted = (
        problems.relative_error(run.replicas[-1, 0], problems.optimum(PARTS, weights))
        for weights in (None, [degree + 1 for degree in degrees])
    )
    return (
        f"{name}: {len(run.synced_at)} syncs in 600 iterations with the least valid ζ, ending "
        f"{off:.0%} from the optimum and {weighted:.0e} from the one weighted by degree"
    )


def findings(results: list[Curves]) -> str:
    columns = [_column(curves) for curves in results]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    rows.insert(1, ["---"] * len(rows[0]))
    gd = results[0].gd
    return "\n".join(
        [
            *("| " + " | ".join(row) + " |" for row in rows),
            f"\nℓ/L = {ELL / L:.4f}, so 1 − γℓ = {1 - ELL / (2 * L):.4f}; GD's error falls by a "
            f"factor of {(gd[100] / gd[50]) ** (1 / 50):.3f} an iteration",
            *map(_admissible, (10, 15)),
            _on_a_graph("ring", [2, 2, 2, 2]),
            _on_a_graph("line", [1, 2, 2, 1]),
            _on_a_graph("star", [3, 1, 1, 1]),
        ]
    )
