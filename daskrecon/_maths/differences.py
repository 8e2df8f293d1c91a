"""Finite difference penalisation, with exact GCV in linear time.

At m distinct, ascending x with w_i rows and mean y_i each, γ minimises

    sum_i w_i (y_i - γ_i)² + α sum_i (s_i - s_{i-1})² / ((h_i + h_{i-1}) / 2),

where α = nλ, h_i = x_{i+1} - x_i in units of the mean spacing and s_i = (γ_{i+1} - γ_i) / h_i.
With equal spacing the second sum is the paper's ‖Mγ‖².

The matrix W + αM'M is never formed. A million rows need α near 1e15, and there W is lost to
rounding in the sum.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.optimize import minimize_scalar

from daskrecon._types import Array

# Beyond these the fit is the interpolant or the line to all digits, and squares would overflow.
_ALPHA_RANGE = (1e-60, 1e60)


class Fit(NamedTuple):
    """The solution at one α."""

    rss: float  # sum_i w_i (y_i - γ_i)²
    edf: float  # the trace of the hat matrix
    spare: float  # m - edf, summed directly because the difference cancels at small α
    residuals: Callable[[], Array]  # y - γ; the search for α never asks for it


class EvenSmoother:
    """Equal spacing and equal weights `w`: one cosine transform, then O(m) for each α.

    M'M is the square of the Laplacian with reflecting ends, less one row at each end. In the
    cosine basis that is `μ(I - cc')μ` for the odd frequencies and again for the even ones, with μ
    diagonal, which the Sherman-Morrison formula inverts.
    """

    def __init__(self, y: Array, w: float) -> None:
        self._m = len(y)
        self._w = w
        spectrum = dct(y, norm="ortho")
        self._halves = []
        # `slack` is 1 - c'c, known exactly. Computing it is what would cancel at large α.
        for first, slack in ((1, 0.0), (2, 2 / self._m)):
            angle = np.arange(first, self._m, 2) * (np.pi / (2 * self._m))
            mu = 4 * np.sin(angle) ** 2
            c = 2 / math.sqrt(self._m) * np.cos(angle)
            self._halves.append((spectrum[first::2].copy(), mu**2, mu * c, c**2, slack))

    def __call__(self, alpha: float) -> Fit:
        alpha = float(np.clip(alpha, *_ALPHA_RANGE)) / self._w
        residual = np.zeros(self._m)
        edf = 1.0
        spare = 0.0
        for first, (y, mu2, mu_c, c2, slack) in enumerate(self._halves, start=1):
            kept = 1 / (1 + alpha * mu2)
            lost = alpha * mu2 * kept
            u = mu_c * kept
            gain = alpha / (slack + c2 @ kept)
            residual[first::2] = lost * y - gain * (u @ y) * u
            ends = gain * (u @ u)
            edf += kept.sum() + ends
            spare += lost.sum() - ends
        rss = self._w * (residual @ residual)
        return Fit(float(rss), edf, spare, lambda: idct(residual, norm="ortho"))


class UnevenSmoother:
    """Any spacings `h` (m - 1,) and weights `w` (m,), in O(m) for each α.

    The penalty is a prior under which the slope takes a step of variance q_i at each x_i. An
    information filter from the left and one from the right say what all the other rows imply
    about γ_i. That gives its residual and leverage. See `_advance` for why this is accurate.
    """

    def __init__(self, y: Array, w: Array, h: Array) -> None:
        self._m = len(y)
        # Runs of consecutive rows are filtered side by side. This many balances the Python
        # steps along a run against those across runs, and keeps the work in cache.
        self._runs = min(math.isqrt(16 * self._m), 1024, self._m)
        self._y, self._w = self._folded(y), self._folded(w)
        self._after = self._folded(h)
        self._before = self._folded(np.r_[0.0, h])
        self._width = self._folded(np.r_[0.0, (h[1:] + h[:-1]) / 2])

    def _folded(self, values: Array) -> Array:
        """One run in each column. Padding has no weight, so it changes nothing."""
        length = -(-self._m // self._runs)
        padded = np.pad(values, (0, length * self._runs - len(values)))
        return np.ascontiguousarray(padded.reshape(self._runs, length).T)

    def __call__(self, alpha: float) -> Fit:
        y = self._y
        w = self._w
        q = self._width / np.clip(alpha, *_ALPHA_RANGE)
        from_left = [message.copy() for message in _messages(y, w, q, self._after)]
        from_right = _messages(*(np.flip(array) for array in (y, w, q, self._before)))
        residual = np.empty_like(y)
        edf = 0.0
        spare = 0.0
        for i, right in zip(reversed(range(len(y))), from_right, strict=True):
            precision, information, scale = _meet(from_left.pop(), right[:, ::-1], q[i])
            own = w[i] * scale
            total = precision + own
            residual[i] = (precision * y[i] - information) / total
            edf += (own / total).sum()
            spare += (precision / total).sum(where=w[i] > 0)
        rss = np.einsum("ij,ij,ij->", w, residual, residual)
        return Fit(rss, edf, spare, lambda: residual.T.ravel()[: self._m])


def _advance(message: Array, y: Array, w: Array, q: Array, h: Array) -> None:
    """Take in one x, let the slope step, and move on by h. In place.

    A message is the likelihood `exp(-z'Jz / 2 + η'z)` of z = (value, slope towards the rows
    seen), held as `c (1, J, det J, η, adj(J) η)` for any c > 0. In these nine coordinates a step
    is linear, and the first five, which fix the leverages, only ever add positive terms. So
    nothing cancels, whatever α and the spacings are.
    """
    c, j00, j01, j11, det, eta0, eta1, xi0, xi1 = message
    wy = w * y
    j00 += w * c
    det += w * j11
    eta0 += wy * c
    xi0 += wy * j11
    xi1 += w * eta1 - wy * j01

    c += q * j11
    j00 += q * det
    eta0 += q * xi0

    j11 += h * j01
    j01 += h * j00
    j11 += h * j01
    eta1 += h * eta0
    xi0 -= h * xi1


def _messages(y: Array, w: Array, q: Array, h: Array) -> Iterator[Array]:
    """For each position along the runs, the messages (9, runs) from all the earlier rows."""
    runs = y.shape[1]
    # A run is a linear map of messages: find all the maps at once, then chain them.
    maps = np.repeat(np.eye(9)[:, :, None], runs, axis=2)
    for row in zip(y, w, q, h, strict=True):
        _advance(maps, *map(np.ascontiguousarray, row))
        if maps[0, 0].max() > 1e30:
            maps *= 1 / maps[0, 0]
    message = np.empty((9, runs))
    entering = np.eye(9)[0]
    for run, across in enumerate(np.moveaxis(maps, 2, 0).copy()):
        message[:, run] = entering
        entering = across @ entering
        entering /= entering[0]
    for row in zip(y, w, q, h, strict=True):
        yield message
        _advance(message, *row)
        message *= 1 / message[0]


def _meet(left: Array, right: Array, q: Array) -> tuple[Array, Array, Array]:
    """What two messages with c = 1 say of the value between them, the slope integrated out.

    Returns its precision and its precision times its mean, both times the third result.
    """
    _, a00, a01, a11, a_det, a_eta0, a_eta1, a_xi0, _ = left
    _, b00, b01, b11, b_det, b_eta0, b_eta1, b_xi0, _ = right
    c = 1 + q * a11
    a00 = a00 + q * a_det
    a_eta0 = a_eta0 + q * a_xi0
    precision = a_det + c * b_det + a00 * b11 + a11 * b00 + 2 * a01 * b01
    information = a_xi0 + c * b_xi0 + a11 * b_eta0 + b11 * a_eta0 + a01 * b_eta1 + b01 * a_eta1
    return precision, information, a11 + c * b11


def gcv(fit: Fit, n: int, m: int, within: float) -> float:
    """The paper's GCV over all n rows. `within` is their sum of squares about the m means."""
    return float(n * (fit.rss + within) / (n - m + fit.spare) ** 2)


def best_alpha(smoother: EvenSmoother | UnevenSmoother, n: int, m: int, within: float) -> float:
    """The α that minimises GCV: a walk over the decades, then Brent's method in each valley."""
    scores: dict[float, float] = {}

    def visit(power: float) -> Fit:
        fit = smoother(10.0**power)
        scores[power] = gcv(fit, n, m, within)
        return fit

    def score(power: float) -> float:
        visit(power)
        return scores[power]

    step = 0.5 if m < 1000 else 1.0  # a decade of α changes edf by a factor of 1.8
    start = float(round(2 * math.log10(m)))
    for power in np.arange(start, math.log10(_ALPHA_RANGE[1]), step):
        fit = visit(power)
        # RSS rises with α and edf stays above 2, which bounds GCV at every larger α.
        if fit.edf < 2 + 1e-6 or n * (fit.rss + within) / (n - 2) ** 2 > min(scores.values()):
            break
    for power in np.arange(start - step, math.log10(_ALPHA_RANGE[0]), -step):
        fit = visit(power)
        if fit.spare < 1e-6 * m:
            break
        # Near interpolation, uneven x leaves GCV resting on the few closest pairs, and by chance
        # it can dip there. So that region is entered only while GCV keeps setting records.
        uneven = isinstance(smoother, UnevenSmoother)
        if uneven and fit.edf > n / 2 and scores[power] > min(scores.values()):
            break

    powers = sorted(scores)
    valleys = [
        (scores[middle], low, high)
        for low, middle, high in zip(powers, powers[1:], powers[2:], strict=False)
        if scores[middle] < min(scores[low], scores[high])
    ]
    for _, low, high in sorted(valleys)[:2]:
        minimize_scalar(score, bounds=(low, high), method="bounded", options={"xatol": 2e-3})
    return float(10.0 ** min(scores, key=lambda power: (scores[power], -power)))
