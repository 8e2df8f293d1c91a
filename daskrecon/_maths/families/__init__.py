"""How an observation is distributed about the linear predictor η."""

from daskrecon._maths.families.base import Family, Latent, Statistics
from daskrecon._maths.families.normal import Normal
from daskrecon._stored import Stored

__all__ = ["Family", "Latent", "Normal", "Statistics", "restore_family"]

_FAMILIES = {"gaussian": Normal}


def restore_family(stored: Stored, statistics: Statistics) -> Family:
    return _FAMILIES[stored.header.get("family", "gaussian")].restore(stored, statistics)
