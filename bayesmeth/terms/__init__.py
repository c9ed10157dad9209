"""The latent terms, by the kind that `[[latent]]` gives them."""

from bayesmeth.terms.ar import Autoregression
from bayesmeth.terms.base import Term
from bayesmeth.terms.iid import Independent
from bayesmeth.terms.matern32 import Matern32
from bayesmeth.terms.ou import OrnsteinUhlenbeck
from bayesmeth.terms.walks import RandomWalk, Seasonal, SecondOrderWalk

TERMS: dict[str, type[Term]] = {
    "rw1": RandomWalk,
    "ou": OrnsteinUhlenbeck,
    "ar": Autoregression,
    "iid": Independent,
    "rw2": SecondOrderWalk,
    "seasonal": Seasonal,
    "matern32": Matern32,
}
