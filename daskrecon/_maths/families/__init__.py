"""How an observation is distributed about the linear predictor η."""

from daskrecon._maths.families.base import Family, Latent, Statistics
from daskrecon._maths.families.classes import Binomial, Multinomial
from daskrecon._maths.families.location import Heteroscedastic, Quantiles, Student
from daskrecon._maths.families.normal import Normal
from daskrecon._maths.families.positive import Gamma, NegativeBinomial, Poisson, Tweedie

__all__ = ["FAMILIES", "Family", "Latent", "Statistics"]

#: By their names in a model file.
FAMILIES: dict[str, type[Family]] = {
    kind.name: kind  # type: ignore[type-abstract]
    for kind in (
        Normal, Heteroscedastic, Student, Binomial, Multinomial, Poisson, NegativeBinomial, Gamma,
        Tweedie, Quantiles,
    )
}  # fmt: skip
