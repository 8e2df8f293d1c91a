"""The local kernel's stochastic gradients are those of its dense objectives."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from daskrecon._maths.local import learning
from daskrecon._maths.local.learning import Examples, Learner

RANDOM = np.random.default_rng(0)
EXAMPLES = Examples(*RANDOM.normal(size=(3, 40, 2)), RANDOM.uniform(0.5, 2, 40))
BATCH = RANDOM.permutation(40)[:36].reshape(3, 12)


def objective(left_out, roots, variances, noise, share):
    total = 0
    for near in BATCH:
        X, w = EXAMPLES.points[near], EXAMPLES.weights[near]
        y = EXAMPLES.targets[near] - share * EXAMPLES.base[near]
        rough, smooth = (cdist(X @ root.T, X @ root.T) for root in roots)
        K = variances[0] * np.exp(-np.sqrt(2) * rough) + variances[1] * np.exp(-(smooth**2))
        K += np.diag(noise / w)
        if not left_out:
            squares = (y * np.linalg.solve(K, y)).sum(axis=0)
            total += np.linalg.slogdet(K)[1] + len(K) * np.log(squares).mean()
            continue
        for i in range(6):
            rest = np.arange(12) != i
            fitted = K[i, rest] @ np.linalg.solve(K[rest][:, rest], y[rest])
            total += w[i] * np.square(y[i] - fitted).sum()
    return total


@pytest.mark.parametrize("left_out", [False, True])
def test_a_batchs_gradient(left_out, monkeypatch):
    monkeypatch.setattr(learning, "_CALMEST", 0)
    monkeypatch.setattr(Learner, "_tracked", lambda self, variances, _: np.ones_like(variances))
    learner = Learner(EXAMPLES, np.array([[1, 0.3], [0, 2]]), (0.5, np.inf), 0.5, [0], 12)
    by = learner._gradient(BATCH, np.ones(3, int), left_out)
    turn, stretch = np.random.default_rng(1).normal(size=(2, 2, 2, 2))
    now = {name: getattr(learner, name) for name in ("roots", "variances", "noise", "share")}

    def slope(name, change):
        above, below = (now | {name: now[name] + h * change} for h in (1e-6, -1e-6))
        return (objective(left_out, **above) - objective(left_out, **below)) / 2e-6

    roots = learner.roots
    assert np.vdot(by["turn"], turn) == pytest.approx(slope("roots", turn @ roots), 1e-5)
    by_stretch = slope("roots", roots * stretch[:, :1])
    assert np.vdot(by["stretch"], stretch[:, 0]) == pytest.approx(by_stretch, 1e-5)
    assert by["scale"].sum() == pytest.approx(slope("roots", roots), 1e-5)
    assert by["variances"][0] == pytest.approx(slope("variances", learner.variances * [1, 0]), 1e-5)
    assert by["noise"] == pytest.approx(slope("noise", learner.noise), 1e-5)
    # Each target has a share of its own, so the likelihood's is not divided by their number.
    targets = 1 if left_out else 2
    assert by["share"][0] == pytest.approx(targets * slope("share", np.array([1, 0])), 1e-5)
