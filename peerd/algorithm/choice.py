"""`method = "auto"`. It reads only what all peers know alike, so they all choose the same."""

from typing import NamedTuple

from peerd.config import SolverConfig
from peerd.objectives.design import SPARSE_PRODUCT

# docs/methods.md has the measurements behind these.
MOST_WEIGHTS = 1000
_NEWTON_ROUNDS, _LBFGS_ROUNDS = 11, 70
_ROUND_TRIP_S, _BYTE_S = 0.1, 8 / 10e6
_PRODUCT_S, _ENTRY_S, _SPARSE_ENTRY_S, _CUBE_S = 5e-11, 1e-9, 3e-9, 6e-10


class Profile(NamedTuple):
    """A problem's size, with `rows` and `entries` for an average peer."""

    dimension: int
    has_hessian: bool = True
    rows: float = 0.0
    entries: float = 0.0  # that are stored
    outputs: int = 1
    is_penalised: bool = True
    needs_hessian: bool = False
    copies: int = 1  # the fits that share the messages


def choose_method(solver: SolverConfig, profile: Profile, wants_lbfgs: bool) -> tuple[str, str]:
    """The method that is to run, and why if it was chosen here."""
    weights = f"{profile.dimension:,} weights"
    if solver.method != "auto":
        return solver.method, ""
    if solver.memory is not None or solver.step is not None:
        return "lbfgs", f"solver.{'memory' if solver.memory else 'step'} is set"
    if wants_lbfgs:
        return "lbfgs", "another peer names it"
    if not profile.has_hessian:
        return "lbfgs", "there is no Hessian to use"
    if profile.needs_hessian:
        return "newton", "standard errors need the Hessian anyway"
    if profile.dimension > MOST_WEIGHTS:
        return "lbfgs", f"the Hessian of {weights} would cost more than it saves"
    if not profile.is_penalised:
        return "newton", "with no penalty, only it shows that the coefficients have settled"
    newton_s, lbfgs_s = predicted_seconds(profile)
    if newton_s <= lbfgs_s:
        return "newton", f"round trips are the main cost of {weights}"
    return "lbfgs", f"the Hessian of {weights} over this many rows would cost more than it saves"


def predicted_seconds(profile: Profile) -> tuple[float, float]:
    """For `newton` and `lbfgs`, on a link of 10 Mbit/s with a round trip of 100 ms."""
    size, _, rows, entries, outputs, *_ = profile
    is_sparse = entries < rows * (size / outputs - 1)
    gradient_s = entries * (_SPARSE_ENTRY_S * outputs if is_sparse else _ENTRY_S * outputs**0.5)
    products = rows * size**2 * (1 if outputs == 1 else 2)
    if is_sparse and outputs == 1:
        products = min(products, SPARSE_PRODUCT * entries**2 / rows)
    hessian_s = products * _PRODUCT_S + size**3 * _CUBE_S + 0.4 * size**2 * _BYTE_S
    hessian_s *= profile.copies
    round_s = _ROUND_TRIP_S + profile.copies * gradient_s
    return _NEWTON_ROUNDS * (round_s + hessian_s), _LBFGS_ROUNDS * round_s
