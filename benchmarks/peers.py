"""Other libraries, used as their users would. Each fit returns a function that predicts."""

from collections.abc import Callable
from typing import Any

import numpy as np

Predict = Callable[[np.ndarray], np.ndarray]


def _standardised(fit: Callable[..., Predict], X: np.ndarray, y: np.ndarray, m: int) -> Predict:
    mean, scale = X.mean(axis=0), np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1)
    level, size = y.mean(), y.std()
    predict = fit((X - mean) / scale, (y - level) / size, m)
    return lambda new: predict((new - mean) / scale) * size + level


def lightgbm(X: np.ndarray, y: np.ndarray, m: int = 0) -> Predict:
    from lightgbm import LGBMRegressor

    return LGBMRegressor(verbose=-1).fit(X, y).booster_.predict


def tuned_lightgbm(
    X: Any,
    y: np.ndarray,
    m: int = 0,
    offset: Any = None,
    leaves: tuple[int, ...] = (31, 255),
    **settings: Any,
) -> Predict:
    """Up to 2,000 trees, stopped by a tenth of the rows; the better of 31 and 255 leaves."""
    import lightgbm

    held = np.random.default_rng(0).random(len(y)) < 0.1
    settings = {
        "learning_rate": 0.05 if len(y) < 200_000 else 0.1,
        "max_bin": 1023,
        "colsample_bytree": 0.8 if X.shape[1] > 4 else 1.0,
        "objective": "regression",
        "verbose": -1,
        **settings,
    }
    found = []
    starts = [None, None] if offset is None else [offset[~held], offset[held]]
    for count in leaves:
        train = lightgbm.Dataset(X[~held], y[~held], init_score=starts[0])
        booster = lightgbm.train(
            settings | {"num_leaves": count}, train, 2000,
            [train.create_valid(X[held], y[held], init_score=starts[1])],
            callbacks=[lightgbm.early_stopping(50, verbose=False)],
        )  # fmt: skip
        found.append((min(booster.best_score["valid_0"].values()), count, booster))
    return min(found)[2].predict


def nystroem(X: np.ndarray, y: np.ndarray, m: int) -> Predict:
    """Nystroem + Ridge with scikit-learn's default width and penalty, on scaled inputs."""
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    steps = StandardScaler(), Nystroem(n_components=m, random_state=0), Ridge()
    return make_pipeline(*steps).fit(X, y).predict


def tuned_nystroem(X: np.ndarray, y: np.ndarray, m: int) -> Predict:
    """The best of 5 widths × 3 penalties on a validation split of at most 50,000 rows."""
    return _standardised(_tuned_nystroem, X, y, m)


def _tuned_nystroem(X: np.ndarray, y: np.ndarray, m: int) -> Predict:
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline

    some = np.random.default_rng(0).permutation(len(X))[:50_000]
    check, train = np.split(some, [len(some) // 5])
    errors = {}
    for width in np.array([0.01, 0.05, 0.25, 1, 4]) / X.shape[1]:
        B = Nystroem(gamma=width, n_components=m, random_state=0).fit(X[train]).transform
        on_train, on_check = B(X[train]), B(X[check])
        for alpha in (1e-6, 1e-3, 1.0):
            fitted = Ridge(alpha).fit(on_train, y[train])
            errors[width, alpha] = np.mean((fitted.predict(on_check) - y[check]) ** 2)
    width, alpha = min(errors, key=errors.get)
    steps = Nystroem(gamma=width, n_components=m, random_state=0), Ridge(alpha)
    return make_pipeline(*steps).fit(X, y).predict


def sgpr(X: np.ndarray, y: np.ndarray, m: int) -> Predict:
    """GPyTorch SGPR: float64, a length scale for each input, learned inducing points, 100 steps."""
    return _standardised(_sgpr, X, y, m)


def _sgpr(X: np.ndarray, y: np.ndarray, m: int) -> Predict:
    import gpytorch
    import torch
    from gpytorch import kernels

    inputs, target = torch.from_numpy(X), torch.from_numpy(y)
    inducing = inputs[np.random.default_rng(0).permutation(len(X))[:m]].clone()
    likelihood = gpytorch.likelihoods.GaussianLikelihood()

    class Sparse(gpytorch.models.ExactGP):
        def __init__(self) -> None:
            super().__init__(inputs, target, likelihood)
            self.level = gpytorch.means.ConstantMean()
            base = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=X.shape[1]))
            self.kernel = kernels.InducingPointKernel(base, inducing, likelihood)

        def forward(self, x: torch.Tensor) -> object:
            return gpytorch.distributions.MultivariateNormal(self.level(x), self.kernel(x))

    model = Sparse().double()
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)
    for _ in range(100):
        optimiser.zero_grad()
        (-evidence(model(inputs), target)).backward()
        optimiser.step()
    model.eval()

    def predict(new: np.ndarray) -> np.ndarray:
        with torch.no_grad(), gpytorch.settings.skip_posterior_variances():
            return model(torch.from_numpy(new)).mean.numpy()

    return predict


def dask_nystroem(path: str, knots: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The out-of-core fit that a user would write: Nystroem on each chunk, then B'B and B'y."""
    import dask
    import dask.array as da
    from sklearn.kernel_approximation import Nystroem
    from threadpoolctl import threadpool_limits

    m, root = len(knots), np.sqrt(theta)
    X, y = (da.from_zarr(path, component=name) for name in "Xy")
    transform = Nystroem(gamma=1.0, n_components=m).fit(knots * root).transform
    B = X.map_blocks(lambda rows: transform(rows * root), chunks=(X.chunks[0], m), dtype=float)
    with threadpool_limits(1):  # as Dask's documentation advises
        gram, cross = dask.compute(B.T @ B, B.T @ y)
    return np.linalg.solve(gram + 1e-6 * np.eye(m), cross)
