"""How good a model is: its score on some rows, and what simpler models make of the same rows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from daskrecon._stored import Stored
from daskrecon._types import Array, prefixed, under

FIGURES = ("rmse", "mae", "r2", "deviance", "log_loss", "accuracy", "pinball", "auc", "coverage")
#: The level of the intervals whose coverage is measured.
LEVEL = 0.95


@dataclass(frozen=True)
class Score:
    """The result of `Model.score`. With several targets the first three and `coverage` are arrays.

    Attributes
    ----------
    rmse, mae : float
        Root mean squared error and mean absolute error, in the target's units.
    r2 : float
        1 - RSS / TSS. For a constant target it is 1 if the predictions equal it, and else 0.
    n_rows, n_dropped : int
        Rows that were scored, and rows left out for missing values.
    deviance, log_loss, accuracy, pinball : float or None
        Means over the rows, where the family has them. For several classes and for quantiles the
        first three figures are None.
    auc : float or None
        For classes, the area under the ROC curve. With several it is the mean over those that
        occur, each against the rest. None if the rows have only one class.
    coverage : float or None
        The share of the rows that lie in their 95% intervals, measured on at most 20,000 of them,
        and on fewer if variances cost much. None for classes and quantiles.

    Examples
    --------
    >>> import daskrecon
    >>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
    >>> score = model.score({"x": [1.5, 2.5], "y": [3.25, 5.25]})
    >>> score.n_rows, round(score.mae, 1), score.auc
    (2, 1.0, None)
    """

    rmse: Any
    mae: Any
    r2: Any
    n_rows: int
    n_dropped: int = 0
    deviance: float | None = None
    log_loss: float | None = None
    accuracy: float | None = None
    pinball: float | None = None
    auc: float | None = None
    coverage: Any = None


@dataclass(frozen=True)
class Assessment:
    """Measured on the holdout if there is a `validation`, and else on the validation rows.

    Files before format 3 have it from fitted rows, unless they had a holdout.
    """

    validation: Score | None
    #: The family's measure for the model, a constant and a linear fit; (3, targets).
    errors: Array
    #: The share of the rows in their intervals, (targets,); NaN where that means nothing.
    coverage: Array
    #: "grid", "clusters" or "time" if neighbouring rows are alike for that reason; else "".
    order: str
    #: The unseen rows behind `errors` and behind `coverage`; None if they were fitted rows.
    unseen: tuple[int, int] | None = None
    #: Which rows the holdout has, such as "in whole groups of 'station'"; "" for random ones.
    scheme: str = ""

    def stored(self) -> Stored:
        arrays = {"errors": self.errors, "coverage": self.coverage}
        if self.validation is not None:
            figures = {
                name: getattr(self.validation, name) for name in (*FIGURES, "n_rows", "n_dropped")
            }
            arrays |= prefixed(
                "validation", {k: np.asarray(v) for k, v in figures.items() if v is not None}
            )
        header = {"order": self.order, "unseen": self.unseen}
        named = {"scheme": self.scheme} if self.scheme else {}
        return Stored(header | named, prefixed("assessment", arrays))

    @classmethod
    def restore(cls, stored: Stored) -> Self | None:
        if not (arrays := under("assessment", stored.arrays)):
            return None
        own = Stored(arrays=under("validation", arrays))
        score = None
        if own.arrays:
            score = Score(**{name: own.get(name) for name in (*FIGURES, "n_rows", "n_dropped")})
        unseen = None
        if counts := stored.header.get("unseen"):
            unseen = int(counts[0]), int(counts[1])
        order, scheme = str(stored.header["order"]), str(stored.header.get("scheme", ""))
        return cls(score, arrays["errors"], arrays["coverage"], order, unseen, scheme)
