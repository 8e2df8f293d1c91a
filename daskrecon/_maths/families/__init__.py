"""How an observation is distributed about the linear predictor η."""

from daskrecon._maths.families.base import Family, Latent, Statistics
from daskrecon._maths.families.classes import Binomial, Multinomial
from daskrecon._maths.families.likelihood import Likelihood
from daskrecon._maths.families.location import Heteroscedastic, Quantiles, Student
from daskrecon._maths.families.normal import Normal
from daskrecon._maths.families.positive import Gamma, NegativeBinomial, Poisson
from daskrecon._stored import Stored
from daskrecon._types import under

__all__ = [
    "LIKELIHOODS",
    "Family",
    "Latent",
    "Likelihood",
    "Normal",
    "Statistics",
    "restore_family",
]

#: Every family but the Gaussian, by its name in a model file.
LIKELIHOODS: dict[str, type[Likelihood]] = {
    kind.name: kind  # type: ignore[type-abstract]
    for kind in (
        Heteroscedastic, Student, Binomial, Multinomial, Poisson, NegativeBinomial, Gamma,
        Quantiles,
    )
}  # fmt: skip


def restore_family(stored: Stored, statistics: Statistics) -> Family:
    if (name := stored.header.get("family", Normal.name)) == Normal.name:
        return Normal.restore(stored, statistics)
    return LIKELIHOODS[name](under("family", stored.arrays))
