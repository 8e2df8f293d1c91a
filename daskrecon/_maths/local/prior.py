"""All that is learned of the local level before its patches are solved."""

from dataclasses import dataclass
from typing import Self

from daskrecon._digest import StoredKey
from daskrecon._maths.exact.covariance import Structured
from daskrecon._maths.local.kernel import Covariance, RadialSum
from daskrecon._types import Array, Partial, prefixed, under


@dataclass(frozen=True)
class Prior:
    """η(u) = level + share · (global(u) - level) + a process of this kernel in u - centre."""

    kernel: Covariance
    centre: Array  #: (e,)
    #: The root of the one metric in which knots are near or far.
    metric: Array
    #: An average row's noise variance over the kernel's. It and the next two are (t,).
    noise: Array
    level: Array
    share: Array

    def base(self, values: Array) -> Array:
        """The prior's mean, from the global level's values (k, t)."""
        return self.level + self.share * (values - self.level)

    def arrays(self) -> Partial:
        return prefixed("kernel", self.kernel.arrays()) | {
            "centre": self.centre,
            "metric": self.metric,
            "noise": self.noise,
            "level": self.level,
            "share": self.share,
        }

    @classmethod
    def of(cls, arrays: Partial) -> Self:
        names = ("centre", "metric", "noise", "level", "share")
        kernel = under("kernel", arrays)
        kind = RadialSum if "roots" in kernel else Structured
        return cls(kind.of(kernel), *(arrays[name] for name in names))

    def stored_key(self) -> StoredKey:
        return StoredKey("LocalPrior", **self.arrays())
