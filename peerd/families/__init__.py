"""The kinds of model that are fitted to a table. No other package names one."""

from peerd.families.base import Family, Loss, Response, Tally, Totals, WeightKind
from peerd.families.cox import Cox
from peerd.families.gamma import Gamma
from peerd.families.gaussian import Gaussian
from peerd.families.logistic import Logistic
from peerd.families.poisson import Poisson

__all__ = ["FAMILIES", "Family", "Loss", "Response", "Tally", "Totals", "WeightKind"]

FAMILIES: dict[str, Family] = {
    "logistic": Logistic(),
    "ridge": Gaussian(penalised=True),
    "linear": Gaussian(penalised=False),
    "poisson": Poisson(),
    "gamma": Gamma(),
    "cox": Cox(),
}
