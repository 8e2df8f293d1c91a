import numpy as np
import pytest

import daskrecon


@pytest.fixture(scope="session")
def patched():
    """A model of many patches, and its rows, which leave a gap in the middle of the unit square."""
    random = np.random.default_rng(0)
    X = random.random((3600, 2))
    X = X[np.linalg.norm(X - 0.5, axis=1) > 0.12]
    frequencies = random.standard_cauchy((2, 200)) * 3
    y = np.cos(X @ frequencies + random.uniform(0, 7, 200)).sum(axis=1) / 10
    y += random.normal(0, 0.05, len(y))
    return daskrecon.fit(X[:150], y[:150], m="auto").update(X[150:], y[150:]), X
