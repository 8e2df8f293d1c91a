import numpy as np
import pytest

import daskrecon


@pytest.fixture(scope="session")
def rows():
    """An additive function of two correlated inputs."""
    rng = np.random.default_rng(0)
    a = rng.random(3000)
    X = np.c_[a, a + rng.normal(0, 0.1, 3000)]
    return X, np.sin(5 * a) + 2 * X[:, 1] + rng.normal(0, 0.1, 3000)


@pytest.fixture(scope="session")
def settings():
    return {"kernel": daskrecon.Gaussian([6.0, 0.5]), "trend": "linear", "tune": "none"}


@pytest.fixture(scope="session")
def model(rows, settings):
    return daskrecon.fit(*rows, knots=rows[0][:20], **settings)
