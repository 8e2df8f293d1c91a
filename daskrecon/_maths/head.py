"""The last step of a family's model with patches: η as a function of what both levels say.

The patches are fitted by weighted least squares. How far to trust them, and on what scale, is
learned from their left-out values by the family's own loss.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from daskrecon._maths.correlation import squared_distances
from daskrecon._maths.families import Family
from daskrecon._maths.optimise import minimise
from daskrecon._types import Array, Partial

#: Gaussian bumps for each input, and the weight of their ridge in rows.
_BUMPS, _RIDGE = 10, 1.0
#: The prior deviation of a weight, in those of the global level.
_FREEDOM = 1.0


@dataclass(frozen=True)
class Head:
    """Linear in its inputs z (k, t, a), plus bumps. Coupled columns share one function."""

    centre: Array  #: (t or 1, a)
    scale: Array
    bumps: Array  #: (t or 1, b, a)
    weights: Array  #: (t or 1, 1 + a + b)

    def _features(self, z: Array, j: int) -> Array:
        u = (z - self.centre[j]) / self.scale[j]
        return np.hstack(
            [np.ones((len(u), 1)), u, np.exp(-squared_distances(u, self.bumps[j]) / 2)]
        )

    def _groups(self, z: Array) -> list[Array]:
        return [z.reshape(-1, z.shape[2])] if len(self.centre) == 1 else list(z.transpose(1, 0, 2))

    def __call__(self, z: Array) -> Array:
        columns = [
            self._features(own, j) @ self.weights[j] for j, own in enumerate(self._groups(z))
        ]
        return np.column_stack(columns).reshape(z.shape[:2])

    @classmethod
    def fitted(cls, family: Family, z: Array, y: Array, w: Array, offset: Array | None) -> Self:
        """The first input is the global level's η, where the fit starts."""
        groups = z.reshape(1, -1, z.shape[2]) if family.coupled else z.transpose(1, 0, 2)
        centre = groups.mean(axis=1)
        scale = np.maximum(
            groups.std(axis=1), np.ptp(np.quantile(groups, [0.002, 0.998], axis=1), axis=0) / 6
        )
        # Where the global level has found nothing, η may still vary as one row's request does.
        curvature = w[:, None] * family.derivatives(family.shifted(z[:, :, 0], offset), y)[1]
        request = np.sqrt(family.dispersion / curvature.mean(axis=0))[: len(groups)]
        scale[:, 0] = np.maximum(scale[:, 0], 0.1 * request)
        scale += 1e-9 * np.abs(centre) + 1e-100
        bumps = [
            _spread_out((own - c) / s) for own, c, s in zip(groups, centre, scale, strict=True)
        ]
        head = cls(centre, scale, np.array(bumps), np.zeros(0))
        features = [head._features(own, j) for j, own in enumerate(groups)]
        start = np.zeros((len(groups), features[0].shape[1]))
        start[:, 0], start[:, 1] = centre[:, 0], scale[:, 0]
        curvature = curvature.reshape(1, -1) if family.coupled else curvature.T
        ridge = np.where(np.arange(start.shape[1]) > z.shape[2], _RIDGE, 1e-4)
        ridge = np.outer(curvature.sum(axis=1) / len(y), ridge)
        # Left-out values are not exact, and the small difference between two inputs that are
        # nearly the same must not be magnified.
        ridge += (family.dispersion[: len(groups)] / np.square(_FREEDOM * scale[:, 0]))[:, None]
        # In these coordinates the first Hessian is about the identity.
        each = zip(features, curvature, ridge, strict=True)
        hessians = [(F.T * h) @ F + np.diag(r + 1e-9 * h.sum() + 1e-200) for F, h, r in each]
        roots = np.linalg.inv(np.linalg.cholesky(hessians)).transpose(0, 2, 1)
        unit = float(family.dispersion.mean())

        def change(x: Array) -> Array:
            return np.einsum("gij,gj->gi", roots, x.reshape(start.shape)) * np.sqrt(unit)

        def objective(x: Array) -> tuple[float, Array]:
            moved = change(x)
            eta = np.column_stack([F @ c for F, c in zip(features, start + moved, strict=True)])
            eta = family.shifted(eta.reshape(z.shape[:2]), offset)
            score = (w[:, None] * family.derivatives(eta, y)[0]).reshape(-1, len(features))
            slope = ridge * moved - [own @ F for F, own in zip(features, score.T, strict=True)]
            value = (w @ family.loss(eta, y)).sum() + (ridge * moved**2).sum() / 2
            return value / unit, np.einsum("gij,gi->gj", roots, slope).ravel() / np.sqrt(unit)

        with np.errstate(over="ignore", invalid="ignore"):
            best, _ = minimise(
                objective,
                start.size,
                first_step=lambda slope: slope,
                evaluations=130,
                tolerance=0.01,
                patience=4,
            )
        return cls(centre, scale, head.bumps, start + change(best))

    def arrays(self) -> Partial:
        return {
            "centre": self.centre,
            "scale": self.scale,
            "bumps": self.bumps,
            "weights": self.weights,
        }


def _spread_out(u: Array) -> Array:
    """Points of `u`, each the farthest from those before it, leaving out the most extreme."""
    u = u[:20_000].clip(*np.quantile(u, [0.002, 0.998], axis=0))
    chosen = []
    distances = np.square(u).sum(axis=1)
    distances = distances.max() - distances
    for first in range(_BUMPS * u.shape[1]):
        chosen.append(u[np.argmax(distances)])
        own = np.square(u - chosen[-1]).sum(axis=1)
        distances = np.minimum(distances, own) if first else own
    return np.array(chosen)
