"""What a saved model records of its fit."""

from typing import Literal

import msgspec
import numpy as np

from peerd.models.families import WeightKind
from peerd.tables.notices import Pooled
from peerd.tables.readers.labels import quote

FEW_CLUSTERS = 30
RESIDUAL = "residual"

Method = Literal["REML", "ML", "Laplace", "quadrature"]


class Mixed(msgspec.Struct, frozen=True):
    """Of random effects. An intercept goes by its group's name, and a slope by group:column."""

    method: Method
    points: int  # of a quadrature
    variances: dict[str, float]
    correlations: dict[str, float | None]  # None beside a variance of 0
    clusters: dict[str, int]
    icc: float
    singular: tuple[str, ...]  # the groups whose covariance is so

    def fitted_by(self) -> str:
        """In words."""
        return {
            "REML": "restricted maximum likelihood (REML)",
            "ML": "maximum likelihood",
            "Laplace": "maximum likelihood, with Laplace's approximation",
            "quadrature": f"maximum likelihood, with adaptive quadrature of {self.points} points",
        }[self.method]

    def figures(self) -> dict[str, float | None]:
        return {
            **{f"variance ({name})": value for name, value in self.variances.items()},
            **{f"correlation ({name})": value for name, value in self.correlations.items()},
            "intraclass correlation": self.icc,
            **{f"clusters ({name})": count for name, count in self.clusters.items()},
        }

    def notes(self) -> list[str]:
        return [
            f"The mixed model is fitted by {self.fitted_by()}.",
            *(
                f"The fit is singular: the random effects of {group} have a variance of 0, or a "
                "correlation of 1 or -1. It is the optimum all the same, and a model with fewer "
                "of them fits as well."
                for group in self.singular
            ),
        ]


class Curve(msgspec.Struct, frozen=True):
    """Of cross-validation."""

    key: str  # l1 or l2
    folds: int
    penalties: tuple[float, ...]
    deviances: tuple[float, ...]  # held out, for a row

    def doubts(self) -> list[str]:
        """The largest l1 leaves no coefficient, so only there does an end of the path end all."""
        best = int(np.argmin(self.deviances))
        if best < len(self.penalties) - 1 and (best or self.key == "l1"):
            return []
        which, beyond = ("last", "smaller") if best else ("first", "larger")
        return [
            f"cross-validation picked the {which} penalty on its path, {self.key} = "
            f"{self.penalties[best]:.4g}, so a {beyond} one may be better still. Try one"
        ]


class Statistics(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """About a fit to the rows of all sites. None stands for a figure that is not finite."""

    rows: float
    weight_kind: WeightKind = "frequency"
    l1: float = 0.0
    l2: float = 0.0
    curve: Curve | None = None
    standard_errors: Literal["classical", "robust"] | None = None
    strata: tuple[str, ...] | None = None  # of `cox`; None in a model that did not record them
    held: tuple[int, ...] = ()  # the features that are reference levels
    parameters: int = 0
    log_likelihood: float | None = None
    deviance: float | None = None
    aic: float | None = None
    scores: dict[str, float | None] = {}
    warnings: list[str] = []  # those of `pooled` too
    pooled: Pooled | None = None
    cluster: str | None = None  # the column by which the errors are robust
    clusters: int | None = None
    mixed: Mixed | None = None

    def with_clusters(self, count: int) -> "Statistics":
        warnings = list(self.warnings)
        if count < FEW_CLUSTERS and self.cluster is not None and not self.penalty():
            what = (
                f"{quote(self.cluster)} has only {count} clusters, and with fewer than "
                f"{FEW_CLUSTERS} cluster-robust standard errors are too small"
            )
            one = f"{quote(self.cluster)} has one cluster, and so there are no standard errors"
            warnings.append(what if count > 1 else one)
        return msgspec.structs.replace(self, clusters=count, warnings=warnings)

    def errors(self, classical: str) -> str:
        """In words."""
        if self.cluster is not None:
            return f"cluster-robust (CR0) by {self.cluster}"
        return "robust (HC0)" if self.standard_errors == "robust" else classical

    def penalty(self) -> str:
        """In words; empty if there is none."""
        parts = [f"{key} = {size:.4g}" for key, size in (("l1", self.l1), ("l2", self.l2)) if size]
        if self.curve is not None:
            parts.append(f"{self.curve.key} chosen by {self.curve.folds}-fold cross-validation")
        return ", ".join(parts)
