"""Learning the local kernel by stochastic gradients, on fresh neighbourhoods at every step.

A fixed set of neighbourhoods would be overfitted by a full metric, and would stop being
neighbourhoods as the metric changes. The work hardly depends on the number of knots.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from daskrecon._maths.correlation import correlations_and_slopes, correlations_within, pull
from daskrecon._maths.local.kernel import RadialSum
from daskrecon._maths.local.knots import Nearest
from daskrecon._maths.local.patch import LEAST_NOISE, whitenings
from daskrecon._maths.optimise import Averages
from daskrecon._types import Array, Partial

#: The shares of a phase after which neighbours are sought in the metric as it then is.
_REFRESHES = (0.0, 0.1, 0.25, 0.5, 1.0)
#: Beyond this many inputs a batch says too little about each entry of a full metric.
_MOST_TURNED = 48
#: Adam's decay rates, for the mean gradient and for its square.
_MOMENTUM, _MEMORY = 0.8, 0.97
#: The knots span at least this many ranges of a rough term. Neighbourhoods cannot tell a long range
#: from a longer one with more variance, but intervals far from the data would show it.
_LEAST_SPREAD = 0.3
#: A neighbourhood whose targets are constant counts as having this share of the usual variance.
_CALMEST = 0.03


@dataclass(frozen=True)
class Examples:
    """The knots that a kernel is learned on. All but the first are (m, t) or (m,)."""

    points: Array  #: (m, e), centred
    targets: Array
    #: The global level at the points. A learned share of it is taken from the targets.
    base: Array
    weights: Array


@dataclass(frozen=True)
class Phase:
    #: Whether it lowers the squared error of left-out knots, and not the likelihood.
    left_out: bool
    rate: float
    learns_share: bool
    #: Neighbourhoods are taken in turn among one knot in so many, to see long ranges too.
    thinning: tuple[int, ...] = (1,)
    steps: int = 0
    #: Neighbourhoods in a step.
    batch: int = 4


class Learner:
    """The kernel, the noise and the global level's share, as they move."""

    def __init__(
        self,
        examples: Examples,
        root: Array,
        nu: Sequence[float],
        share: float,
        seed: Sequence[int],
        neighbours: int,
    ) -> None:
        self.examples = examples
        #: Knots in a neighbourhood.
        self._size = min(neighbours, len(examples.points))
        self._random = np.random.default_rng(seed)
        self._order = self._random.permutation(len(examples.points))
        self.metric = root
        self.nu = np.array(nu)
        some = examples.points[self._order[: self._size]]
        self._axes = np.linalg.qr(some / np.sqrt(len(some))).R.T
        near = examples.points[self._neighbourhoods(16, 1)] @ root.T
        radius = np.sqrt(np.square(near - near[:, :1]).sum(axis=2).mean()) or 1.0
        self.roots = np.array([root / (radius * (4 if v < 1 else 1.5)) for v in nu])
        self.variances = np.full(len(nu), 1 / len(nu))
        self.noise = 0.1
        self.share = np.full(examples.targets.shape[1], share)
        # A step in the share should change the residuals about as much as any other step.
        spread = (examples.targets - examples.base).std(axis=0)
        self._share_step = np.minimum(spread / (examples.base.std(axis=0) + 1e-300), 0.3)
        #: The usual variance of each target in a neighbourhood, at each thinning.
        self._usual: dict[int, Array] = {}

    @property
    def kernel(self) -> RadialSum:
        return RadialSum(self.roots.copy(), self.nu, self.variances.copy())

    def resume(self, kernel: RadialSum, noise: float, share: Array) -> None:
        """Go on from where an earlier phase ended."""
        self.roots, self.variances = kernel.roots.copy(), kernel.variances.copy()
        self.noise, self.share = noise, share

    def run(self, phase: Phase) -> None:
        averages = defaultdict[str, Averages](lambda: Averages(_MOMENTUM, _MEMORY))
        self._usual = {thinning: np.zeros(len(self.share)) for thinning in phase.thinning}
        marks = np.unique(np.round(np.array(_REFRESHES) * phase.steps).astype(int))
        for start, stop in pairwise(marks.tolist()):
            thinnings = np.resize(phase.thinning, (stop - start, phase.batch))
            batches = self._batches(thinnings)
            for step, batch in enumerate(batches, start):
                by = self._gradient(batch, thinnings[step - start], phase.left_out)
                pace = phase.rate * (1 - step / phase.steps)
                moves = {}
                for name, slope in by.items():
                    mean, size = averages[name](slope, slope**2)
                    # A direction that matters far less than its fellows is not made to keep up.
                    moves[name] = -pace * mean / (size + 0.03 * size.mean() + 1e-30)
                self._move(moves, phase.learns_share)
            self.metric = self._blended_metric(batches.reshape(-1, batches.shape[2])[-32:])

    def _move(self, moves: Partial, learns_share: bool) -> None:
        e = self.roots.shape[1]
        if e <= _MOST_TURNED:
            self.roots += moves["turn"] @ self.roots * (0.4 / np.sqrt(e))
        self.roots *= np.exp(0.5 * (moves["stretch"][:, None] + moves["scale"][:, None, None]))
        spread = np.linalg.norm(self.roots @ self._axes, axis=(1, 2)) + 1e-300
        self.roots *= np.where(self.nu < 1, np.maximum(_LEAST_SPREAD / spread, 1), 1)[:, None, None]
        variances = self.variances * np.exp(moves["variances"])
        self.variances = variances / variances.sum()
        noise = self.noise * np.exp(1.5 * moves["noise"]) / variances.sum()
        self.noise = float(np.clip(noise, LEAST_NOISE, 1e6))
        if learns_share:
            self.share = np.clip(self.share + self._share_step * moves["share"], 0, 1)

    def _neighbourhoods(self, count: int, thinning: int) -> Array:
        """The positions of the knots nearest to each of some random ones, nearest first."""
        size = self._size
        among = self._order[: max(len(self._order) // thinning, size)]
        points = self.examples.points[among]
        centres = points[self._random.integers(len(among), size=count)]
        return among[Nearest(points, self.metric).several(centres, size)]

    def _batches(self, thinnings: Array) -> Array:
        """A neighbourhood at each of them."""
        members = np.empty((*thinnings.shape, self._size), int)
        for thinning in np.unique(thinnings).tolist():
            chosen = thinnings == thinning
            members[chosen] = self._neighbourhoods(int(chosen.sum()), thinning)
        return members

    def _blended_metric(self, neighbourhoods: Array) -> Array:
        """One metric in which each term counts as much as it tells neighbours apart."""
        near = self.examples.points[neighbourhoods]
        gaps = (near - near[:, :1]).reshape(-1, near.shape[2])
        stack = []
        for root, nu, variance in zip(self.roots, self.nu, self.variances, strict=True):
            mapped = gaps @ root.T
            fall = 1 - correlations_and_slopes(mapped, 0 * mapped[:1], nu)[0].mean()
            stack.append(root * np.sqrt((variance * fall + 1e-30) / ((mapped**2).mean() + 1e-300)))
        root = np.linalg.qr(np.vstack(stack)).R
        return root / (np.sqrt(np.square(gaps @ root.T).sum(axis=1).mean()) or 1.0)

    def _gradient(self, batch: Array, thinnings: Array, left_out: bool) -> Partial:
        """For b neighbourhoods of k knots, from W (b, k, k), the derivative by the covariances."""
        X = self.examples.points[batch]
        X -= X[:, :1].copy()
        base = self.examples.base[batch]
        y = self.examples.targets[batch] - self.share * base
        weights = self.examples.weights[batch]
        nuggets = self.noise / weights
        mapped = [X @ root.T for root in self.roots]
        terms = list(map(correlations_within, mapped, self.nu))
        K = np.zeros(terms[0][0].shape)
        for variance, (correlations, _) in zip(self.variances, terms, strict=True):
            K += variance * correlations
        whitening = whitenings(K, nuggets)
        P = whitening.mT @ whitening
        alpha = P @ y
        if left_out:
            W, by_y = self._left_out(P, alpha, weights, thinnings)
        else:
            scales = (alpha * y).mean(axis=1)
            scales += _CALMEST * self._tracked(scales, thinnings)
            by_y = 2 * alpha / scales[:, None]
            W = P - np.einsum("bit,bjt->bij", by_y / (2 * y.shape[2]), alpha)
        turn = np.empty(self.roots.shape)
        stretch = np.empty(self.roots.shape[:2])
        by_variances = np.array([np.vdot(W, correlations) for correlations, _ in terms])
        for c, (_, slope) in enumerate(terms):
            slope *= W
            by_points = 4 * self.variances[c] * pull(slope, mapped[c], mapped[c])
            by_root = np.tensordot(by_points, X, ((0, 1), (0, 1)))
            turn[c] = by_root @ self.roots[c].T
            stretch[c] = (by_root * self.roots[c]).sum(axis=0)
        by = {
            "turn": turn,
            "stretch": stretch,
            "scale": stretch.sum(axis=1),
            "variances": self.variances * by_variances,
            "noise": np.einsum("bkk,bk->", W, nuggets),
            "share": -(by_y * base).sum(axis=(0, 1)),
        }
        return {name: np.where(np.isfinite(value), value, 0) for name, value in by.items()}

    def _left_out(
        self, P: Array, alpha: Array, weights: Array, thinnings: Array
    ) -> tuple[Array, Array]:
        """Only the inner half counts, since the outer knots have neighbours on one side."""
        inner = slice(-(-P.shape[1] // 2))
        diagonal = np.einsum("bkk->bk", P)[:, inner, None]
        r = alpha[:, inner] / diagonal
        weighted = weights[:, inner, None] * r
        usual = self._tracked((weighted * r).mean(axis=1), thinnings)
        q = 2 * weighted / (diagonal * usual[:, None])
        rows = P[:, inner]
        by_y = rows.mT @ q
        left = np.hstack([rows * (q * r).sum(axis=2, keepdims=True), -by_y.mT / 2, -alpha.mT / 2])
        return left.mT @ np.hstack([rows, alpha.mT, by_y.mT]), by_y

    def _tracked(self, variances: Array, thinnings: Array) -> Array:
        """The usual variance of each target, as it takes in each neighbourhood's; (b, t)."""
        result = []
        for variance, thinning in zip(variances, thinnings.tolist(), strict=True):
            usual = self._usual[thinning]
            memory = _MEMORY * (usual > 1e-200)
            self._usual[thinning] = memory * usual + (1 - memory) * variance + 1e-250
            result.append(self._usual[thinning])
        return np.array(result)
