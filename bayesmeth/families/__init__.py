"""The families of the response, by the name that `[response]` gives them."""

from bayesmeth.families.base import Family
from bayesmeth.families.beta_binomial import BetaBinomial
from bayesmeth.families.binomial import Binomial
from bayesmeth.families.gaussian import Gaussian
from bayesmeth.families.negative_binomial import NegativeBinomial
from bayesmeth.families.poisson import Poisson

FAMILIES: dict[str, type[Family]] = {
    "binomial": Binomial,
    "poisson": Poisson,
    "gaussian": Gaussian,
    "beta-binomial": BetaBinomial,
    "negative-binomial": NegativeBinomial,
}
