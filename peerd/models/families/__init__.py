"""The kinds of model that are fitted to a table. No other package names one."""

from peerd.models.families.cox import Cox
from peerd.models.families.family import Family, Tally, Totals, WeightKind
from peerd.models.families.gamma import Gamma
from peerd.models.families.gaussian import Gaussian
from peerd.models.families.logistic import Logistic
from peerd.models.families.loss import Loss, Response
from peerd.models.families.negative_binomial import NegativeBinomial
from peerd.models.families.ordinal import Ordinal
from peerd.models.families.poisson import Poisson

__all__ = ["FAMILIES", "Family", "Loss", "Response", "Tally", "Totals", "WeightKind"]

FAMILIES: dict[str, Family] = {
    "logistic": Logistic(),
    "ridge": Gaussian(penalised=True),
    "linear": Gaussian(penalised=False),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "gamma": Gamma(),
    "ordinal": Ordinal(),
    "cox": Cox(),
}
