"""ONNX Runtime as the oracle of an exported model."""

import warnings

import numpy as np
import onnx
import onnxruntime

import daskrecon

QUICK = daskrecon.Budget(subsets=20, iterations=5)
#: Of the predictions' standard deviation.
TOLERANCE = 1e-6


def session_of(model, folder):
    path = folder / "model.onnx"
    model.export(path)
    onnx.checker.check_model(path, full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


def as_input(values):
    """A column as docs/serving.md says to pass it."""
    values = np.asarray(values)
    if values.dtype.kind == "M":
        values = values - np.datetime64(0, "s")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    return values.astype(object if values.dtype.kind in "OU" else float)


def served(session, rows):
    feed = {one.name: as_input(rows[one.name]) for one in session.get_inputs()}
    return session.run(["prediction"], feed)[0]


def predicted(model, rows):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", daskrecon.DataWarning)
        return model.predict(rows)


def agree(model, session, rows):
    """Each column of the predictions is held to its own deviation."""
    expected = predicted(model, rows)
    found = served(session, rows)
    assert found.shape == expected.shape
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    error = np.nanmax(np.abs(found - expected), axis=0) / np.nanstd(expected, axis=0)
    assert error.max() < TOLERANCE


def random_rows(model, count, seed):
    """Rows over the fitted range, of which a tenth lie up to a whole range beyond it."""
    random = np.random.default_rng(seed)
    state = model._state
    rows = {}
    for column, low, high in zip(state.schema.inputs, state.low, state.high, strict=True):
        share = random.random(count)
        share[::10] = random.uniform(-1, 2, len(share[::10]))
        values = low + (high - low) * share
        if column.kind == "category":
            values = random.choice(column.levels, count)
        elif column.kind != "number":
            values = values.astype("M8[s]" if column.kind == "time" else "m8[s]")
        rows[column.name] = values
    if state.schema.offset_key is not None:
        rows.setdefault(state.schema.offset_key, random.normal(0, 0.5, count))
    return rows
