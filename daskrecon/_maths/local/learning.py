"""Learning the local kernel by stochastic gradients, on fresh neighbourhoods at every step.

A fixed set of neighbourhoods would be overfitted by a full metric, and would stop being
neighbourhoods as the metric changes. The work hardly depends on the number of knots.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from daskrecon._maths.correlation import correlations_and_slopes, pull
from daskrecon._maths.local.kernel import RadialSum
from daskrecon._maths.local.knots import Nearest
from daskrecon._maths.local.patch import LEAST_NOISE, Factor
from daskrecon._types import Array, Partial

#: Knots in a neighbourhood.
_NEIGHBOURS = 128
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
    ) -> None:
        self.examples = examples
        self._random = np.random.default_rng(seed)
        self._order = self._random.permutation(len(examples.points))
        self.metric = root
        self.nu = np.array(nu)
        some = examples.points[self._order[:_NEIGHBOURS]]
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
        first: Partial = {}
        second: Partial = {}
        self._usual = {thinning: np.zeros(len(self.share)) for thinning in phase.thinning}
        marks = np.unique(np.round(np.array(_REFRESHES) * phase.steps).astype(int))
        for start, stop in pairwise(marks.tolist()):
            thinnings = np.resize(phase.thinning, (stop - start, phase.batch))
            batches = self._batches(thinnings)
            for step, batch in enumerate(batches, start + 1):
                by = self._gradient(batch, thinnings[step - start - 1], phase.left_out)
                moves = {}
                for name, value in by.items():
                    first[name] = _MOMENTUM * first.get(name, 0) + (1 - _MOMENTUM) * value
                    second[name] = _MEMORY * second.get(name, 0) + (1 - _MEMORY) * value**2
                    size = np.sqrt(second[name] / (1 - _MEMORY**step))
                    # A direction that matters far less than its fellows is not made to keep up.
                    size += 0.03 * size.mean() + 1e-30
                    pace = phase.rate * (1 - (step - 1) / phase.steps) / (1 - _MOMENTUM**step)
                    moves[name] = -pace * first[name] / size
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
        size = min(_NEIGHBOURS, len(self._order))
        among = self._order[: max(len(self._order) // thinning, size)]
        points = self.examples.points[among]
        centres = points[self._random.integers(len(among), size=count)]
        return among[Nearest(points, self.metric).several(centres, size)]

    def _batches(self, thinnings: Array) -> Array:
        """A neighbourhood at each of them."""
        members = np.empty((*thinnings.shape, min(_NEIGHBOURS, len(self._order))), int)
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
        pairs = zip(batch, thinnings.tolist(), strict=True)
        gradients = [self._of_one(near, thinning, left_out) for near, thinning in pairs]
        by = {name: np.nan_to_num(sum(one[name] for one in gradients)) for name in gradients[0]}
        by["scale"] = np.einsum("cii->c", by["turn"])
        return by

    def _of_one(self, near: Array, thinning: int, left_out: bool) -> Partial:
        """The derivatives for one neighbourhood, from W, the derivative by the covariances."""
        X, base = self.examples.points[near], self.examples.base[near]
        X, y = X - X[0], self.examples.targets[near] - self.share * base
        mapped = X @ self.roots.transpose(0, 2, 1)
        weights = self.examples.weights[near]
        terms = [correlations_and_slopes(A, A, nu) for A, nu in zip(mapped, self.nu, strict=True)]
        K = np.tensordot(self.variances, [term[0] for term in terms], 1)
        P = Factor.of(K.copy, nugget := self.noise / weights).inverse()
        alpha = P @ y
        if left_out:
            W, by_y = self._left_out(P, alpha, weights, thinning)
        else:
            variance = (alpha * y).mean(axis=0)
            variance = variance + _CALMEST * self._tracked(variance, thinning)
            W = P - (alpha / variance / len(variance)) @ alpha.T
            by_y = 2 * alpha / variance
        turn = np.empty(self.roots.shape)
        stretch = np.empty(self.roots.shape[:2])
        for c, (_, slope) in enumerate(terms):
            by_points = 4 * self.variances[c] * pull(W * slope, mapped[c], mapped[c])
            turn[c] = by_points.T @ mapped[c]
            stretch[c] = ((by_points @ self.roots[c]) * X).sum(axis=0)
        return {
            "turn": turn,
            "stretch": stretch,
            "variances": self.variances * [np.vdot(W, term[0]) for term in terms],
            "noise": W.diagonal() @ nugget,
            "share": -(by_y * base).sum(axis=0),
        }

    def _left_out(
        self, P: Array, alpha: Array, weights: Array, thinning: int
    ) -> tuple[Array, Array]:
        """Only the inner half counts, since the outer knots have neighbours on one side."""
        inner = slice(-(-len(P) // 2))
        diagonal = P.diagonal()[inner, None]
        r = alpha[inner] / diagonal
        usual = self._tracked((weights[inner] @ np.square(r)) / len(r), thinning)
        q = 2 * weights[inner, None] * r / (diagonal * usual)
        by_y = P[:, inner] @ q
        half = by_y @ alpha.T / 2
        return (P[:, inner] * (q * r).sum(axis=1)) @ P[inner] - half - half.T, by_y

    def _tracked(self, variance: Array, thinning: int) -> Array:
        """The usual variance of each target, once it has taken in this neighbourhood's."""
        usual = self._usual[thinning]
        memory = _MEMORY * (usual > 1e-200)
        self._usual[thinning] = memory * usual + (1 - memory) * variance + 1e-250
        return self._usual[thinning]
