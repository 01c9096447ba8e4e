"""The joint test that all of a term's coefficients are 0."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector


class WaldTest(NamedTuple):
    term: str
    statistic: float  # χ², or with `degrees` F
    df: int
    degrees: float | None
    p_value: float

    def figures(self) -> dict[str, float]:
        return {"statistic": self.statistic, "df": self.df, "p_value": self.p_value}

    def __str__(self) -> str:
        if math.isnan(self.statistic):
            return f"Joint Wald test of {self.term}: none, as its coefficients are not determined."
        chance = "< 1e-300" if self.p_value < 1e-300 else f"= {self.p_value:.2g}"
        kind, df = (
            ("χ²", f"{self.df}")
            if self.degrees is None
            else ("F", f"{self.df} and {self.degrees:,.10g}")
        )
        return (
            f"Joint Wald test of {self.term}: {kind} = {self.statistic:.4g} on {df} df, p {chance}."
        )


def wald_test(
    term: str, among: NDArray[np.bool_], estimate: Vector, covariance: Vector, degrees: float | None
) -> WaldTest:
    """Where single coefficients have t tests with these `degrees` of freedom, it is F."""
    from scipy.special import chdtrc, fdtrc

    block, df, statistic = covariance[np.ix_(among, among)], int(among.sum()), math.nan
    if (block.diagonal() > 0).all() and np.isfinite(block).all():
        errors = np.sqrt(block.diagonal())
        values, vectors = np.linalg.eigh(block / np.outer(errors, errors))
        if values[0] > 1e-14 * values[-1]:
            statistic = float(np.sum(((estimate[among] / errors) @ vectors) ** 2 / values))
    if degrees is None:
        return WaldTest(term, statistic, df, None, float(chdtrc(df, statistic)))
    return WaldTest(term, statistic / df, df, degrees, float(fdtrc(df, degrees, statistic / df)))
