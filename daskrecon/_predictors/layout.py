"""The arrays that a model file holds, and the check that they fit together.

Compiled loops trust the shapes and the indices that they are given, so `load` checks them first.
A table gives each array its kind and its axes, and axes of one name have one length. "|" separates
alternative shapes, and "?" marks an array that may be absent. A failed check raises a ValueError.
"""

import math
from typing import Any, get_args

import numpy as np

from daskrecon._errors import note_from_json
from daskrecon._maths.correlation import ORDERS
from daskrecon._maths.transform.levels import FOLDS
from daskrecon._predictors.predictor import stored_terms
from daskrecon._schema.columns import Kind, Schema
from daskrecon._schema.limits import MAX_COLUMNS, MAX_INDICATORS
from daskrecon._stored import Stored
from daskrecon._types import Array

#: The dtypes of each kind. Compiled code takes "packed" and "position" as they are, in C order.
_DTYPES = {"real": "f8", "packed": "f8", "whole": "i4 i8", "position": "i4", "flag": "b1 i4 i8"}
_MAY_BE_EMPTY = ("planes", "free", "functions", "coordinates", "axes", "nodes")
#: A variance factorises a whole patch, and a Matérn kernel's table takes longer as ν grows.
_LARGEST_PATCH, _LARGEST_NU = 10_000, 1e5

_SUMS = {
    "moments/gram": "real features features",
    "moments/cross moments/anchor solution/coefficients": "real features columns",
    "moments/squares solution/penalty solution/loss solution/edf solution/gcv": "real columns",
    "moments/rows": "whole",
    "moments/weight moments/power": "real",
    "replicates/count?": "whole knots 1",
    "replicates/weight?": "real knots 1",
    "replicates/mean? replicates/scatter?": "real knots columns",
    "check/values": "real checked columns",
}
_GRAMS = {"moments/grams": "real columns features features", "moments/curvature?": "real columns"}
_CARDINAL = {"features/mix": "real knots features", "features/free": "whole"}
_ADDITIVE = {
    "axes": "whole axes 3",
    "directions": "whole axes",
    "factors": "whole features 2",
    "deviations": "real features",
    "centre": "real width",
    "free ordered_columns": "whole",
}
_AXIS = {"nodes": "real nodes", "table": "real rows own"}
_GP = {
    "features/centre features/scale": "real width",
    "features/order": "whole features",
    "features/lower": "packed raw raw",
    "features/mix": "real free functions",
    "shape/root": "real width | width width",
    "shape/nu kernel/nu?": "real",
    "shape/product kernel/radial? kernel/fixed_nu?": "flag",
    "kernel/theta?": "real | width | width width",
    "kernel/phi?": "real | width",
    "kernel/metric?": "real width width",
}
_LOCAL = {
    "knots/points": "real local width",
    "knots/targets knots/scatter": "real local columns",
    "knots/weights": "real local 1 | local columns",
    "knots/counts": "real local",
    "prior/centre": "real width",
    "prior/metric": "real width width",
    "prior/noise prior/level prior/share": "real columns",
    "partition/normals": "packed planes width",
    "partition/levels": "real planes",
    "partition/reach": "real patches",
    "partition/members": "position patches members",
    "partition/owned": "whole patches",
    "calibration/scale calibration/noise calibration/usual": "real patches columns",
    "alpha": "packed patches members columns",
    "figures": "real 3 columns",
}
_RADIAL = {"roots": "real radial width width", "nu variances": "real radial"}
_STRUCTURED = {"figures": "real 3", "rates slopes": "real width"}
_MARGINALS = {"marginal_figures": "real 2", "marginals": "real 3 width"}
_HEAD = {
    "head/centre head/scale": "real groups arguments",
    "head/bumps": "real groups bumps arguments",
    "head/weights": "real groups weights",
    "local/left_out": "real 1",
}
_STATE = {
    "state/low state/high": "real range",
    "state/reach? transform/fill?": "real inputs",
    "state/reference?": "real reference inputs",
    "state/sensitivity": "real features columns",
    "state/optimism? state/unexplained? assessment/coverage?": "real targets",
    "history/m": "whole steps",
    "history/gcv": "real steps",
    "assessment/errors?": "real 3 targets",
}
_VALIDATION = {
    "rmse? mae? r2? coverage?": "real | targets",
    "deviance? log_loss? accuracy? pinball? auc?": "real",
    "n_rows? n_dropped?": "whole",
}
_MAPS = {
    "number": {},
    "warp": {"scales": "real 2 2", "steps": "real 2 steps", "weights": "real 3"},
    "cycle": {"period start": "real", "trend": "flag"},
    "sphere": {"axes": "real 3 3", "regional": "flag", "west": "real"},
    "levels": {"tables": "real tables rows coordinates", "doubt": "real rows", "expanded": "flag"},
}
_NORMAL = {"dispersion": "real columns", "freedom inflation optimism": "real | 1 | columns"}
_KNOWN_NOISE = {"known further weighting": "real"}
#: The columns of η (None for any number), and the parameters.
_FAMILIES: dict[str, tuple[int | None, dict[str, str]]] = {
    "gaussian": (None, {}),
    "heteroscedastic": (2, {"centre spread floor?": "real", "inflation?": "real 1"}),
    "student": (1, {"centre spread freedom": "real", "dispersion": "real 1"}),
    "binomial": (1, {"values": "real 2", "variance": "real"}),
    "multinomial": (None, {"values": "real columns"}),
    "poisson": (1, {"rate": "real", "dispersion? unit?": "real 1"}),
    "negative_binomial": (1, {"rate shape": "real"}),
    "gamma": (1, {"rate": "real", "dispersion": "real 1"}),
    "tweedie": (1, {"rate power given_power?": "real", "dispersion": "real 1"}),
    "quantile": (None, {"levels": "real | columns", "bandwidth dispersion": "real columns"}),
}


def check_model(stored: Stored) -> None:
    """Check a whole model file."""
    header = stored.header
    _check_header(header)
    schema = Schema.from_json(header["schema"])
    _check_schema(schema)
    sizes = {
        "inputs": len(schema.inputs),
        "features": len(schema.feature_names),
        "targets": len(schema.targets),
        "steps": len(header["stages"]),
        "columns": _check_terms(stored, _check_transform(stored, schema)),
    }
    _match(stored, _STATE, sizes)
    _match(stored, _VALIDATION, sizes, "assessment/validation/")
    # Format 1 has the range of each indicator.
    _require(sizes["range"] in (sizes["inputs"], sizes["features"]), "state/low")
    _check_family(stored, schema, sizes["columns"])


def _check_terms(stored: Stored, width: int) -> int:
    """Check the terms of points with `width` columns. Returns the number of columns of η."""
    counts = [_check_term(term, width) for term in stored_terms(stored)]
    if "terms/weights" not in stored.arrays:
        _require(len(counts) == 1, "terms")
        return counts[0]
    sizes = {"terms": len(counts)}
    _match(stored, {"terms/weights": "real terms columns"}, sizes)
    used = stored["terms/weights"] != 0
    _require(used.sum(axis=1).tolist() == counts and used.any(axis=0).all(), "terms/weights")
    return sizes["columns"]


def _check_term(stored: Stored, width: int) -> int:
    """Returns how many columns of η it gives."""
    predictor = stored.header.get("predictor", "basis")
    _require(predictor in ("basis", "generalised", "patches", "stacked"), "predictor")
    sizes = _check_basis(stored, width)
    if predictor == "generalised":
        _match(stored, _GRAMS, sizes)
    if predictor in ("patches", "stacked"):
        _check_patches(stored, sizes)
    if predictor != "stacked":
        return sizes["columns"]
    whole = _check_basis(stored, width, "whole/")
    _match(stored, _GRAMS, whole, "whole/")
    _match(stored, _HEAD, whole)
    _require(whole["groups"] in (1, whole["columns"]), "head/centre")
    _require(whole["weights"] == 1 + whole["arguments"] + whole["bumps"], "head/weights")
    # Beside η, the head takes one value of the patches for each column, or two for them all.
    local_columns = {2: whole["columns"], 3: 2}
    _require(local_columns.get(whole["arguments"]) == sizes["columns"], "head/centre")
    return whole["columns"]


def _check_basis(stored: Stored, width: int, prefix: str = "") -> dict[str, int]:
    """Returns the lengths of its axes."""
    sizes = {"width": width}
    additive = stored.header["interpolator"] == "additive"
    if not additive:
        _match(stored, {"features/knots": "real knots width"}, sizes, prefix)
    _match(stored, _SUMS, sizes, prefix)
    for name in (f"{prefix}moments/rows", f"{prefix}moments/weight"):
        _require(stored[name] > 0, name)
    if additive:
        _require(stored.header.get("predictor") in (None, "generalised"), "predictor")
        _check_additive(stored, sizes)
        return sizes
    if stored.header["interpolator"] != "gp":
        _match(stored, _CARDINAL, sizes, prefix)
        _require(sizes["features"] == sizes["knots"], f"{prefix}features/mix")
        _check_range(stored, f"{prefix}features/free", sizes["knots"] + 1)
        return sizes
    _match(stored, _GP, sizes, prefix)
    _check_range(stored, f"{prefix}features/order", sizes["knots"])
    _require(sizes["free"] <= sizes["features"], f"{prefix}features/mix")
    _require(sizes["raw"] == sizes["free"] + sizes["features"], f"{prefix}features/lower")
    nu = stored[f"{prefix}shape/nu"]
    _require(0 < nu <= _LARGEST_NU or nu == math.inf, f"{prefix}shape/nu")
    if stored[f"{prefix}shape/product"]:
        _require(stored[f"{prefix}shape/root"].ndim == 1 and nu < math.inf, f"{prefix}shape/root")
    _require(stored.header["kernel"] in ("gaussian", "matern"), "kernel")
    _check_trend(stored.header["trend"], sizes)
    return sizes


def _check_additive(stored: Stored, sizes: dict[str, int]) -> None:
    _match(stored, _ADDITIVE, sizes, "additive/")
    _require(1 <= stored["additive/free"] <= sizes["features"], "additive/free")
    _require("replicates/count" not in stored.arrays, "replicates/count")
    functions = 1
    for i, (column, mark, levels) in enumerate(stored["additive/axes"].tolist()):
        lengths: dict[str, int] = {}
        _match(stored, _AXIS, lengths, f"additive/{i}/")
        inside = 0 <= column <= sizes["width"] - max(levels, 1) and -1 <= mark < sizes["width"]
        _require(inside and levels >= 0, "additive/axes")
        _require(lengths["rows"] == (levels or lengths["nodes"]) + 2, f"additive/{i}/table")
        ascending = lengths["nodes"] > 2 and (np.diff(stored[f"additive/{i}/nodes"]) > 0).all()
        _require(levels or ascending, f"additive/{i}/nodes")
        functions += lengths["own"]
    _check_range(stored, "additive/factors", functions)


def _check_trend(trend: str, sizes: dict[str, int]) -> None:
    if trend == "custom":
        return
    name, *sloped = trend.split(" ")
    _require(all(0 <= int(column) < sizes["width"] for column in sloped), "trend")
    functions = {"none": 0, "constant": 1, "linear": 1 + (len(sloped) or sizes["width"])}[name]
    _require(sizes["functions"] == functions and (name == "linear" or not sloped), "trend")
    _require(min(functions, 1) <= sizes["free"] <= functions, "features/mix")


def _check_patches(stored: Stored, sizes: dict[str, int]) -> None:
    _match(stored, _LOCAL, sizes, "local/")
    # A heap of this size is so shallow that the compiled route's stack always holds it.
    _require(sizes["planes"] == sizes["patches"] - 1, "local/partition/levels")
    _require(sizes["members"] <= min(sizes["local"], _LARGEST_PATCH), "local/partition/members")
    _check_range(stored, "local/partition/members", sizes["local"])
    _check_range(stored, "local/partition/owned", sizes["members"] + 1)
    # With these, every point has a positive weight in its own cell.
    _require((stored["local/partition/reach"] > 0).all(), "local/partition/reach")
    for name in ("local/partition/normals", "local/partition/levels", "local/prior/centre"):
        _require(np.isfinite(stored[name]).all(), name)
    kernel = "local/prior/kernel/"
    if f"{kernel}roots" in stored.arrays:
        _match(stored, _RADIAL, sizes, kernel)
        _require(all(nu in ORDERS for nu in stored[f"{kernel}nu"]), f"{kernel}nu")
        return
    _match(stored, _STRUCTURED, sizes, kernel)
    _require(stored[f"{kernel}figures"][0] in ORDERS, f"{kernel}figures")
    if f"{kernel}marginals" in stored.arrays:
        _match(stored, _MARGINALS, sizes, kernel)
        nu = stored[f"{kernel}marginal_figures"][0]
        _require(nu in ORDERS and nu < math.inf, f"{kernel}marginal_figures")


def _check_header(header: dict[str, Any]) -> None:
    for key in ("seed", "dropped"):
        _require(isinstance(header[key], int) and header[key] >= 0, key)
    _require(header["fixed_penalty"] is None or 0 <= header["fixed_penalty"] < math.inf, "penalty")
    _require(header["missing"] in ("raise", "drop", "impute"), "missing")
    stops = (None, "gcv", "max_knots", "memory", "rows", "noise")
    _require(header["stopped_by"] in stops, "stopped_by")
    for note in header["notes"]:
        note_from_json(note)


def _check_schema(schema: Schema) -> None:
    _require(1 <= len(schema.inputs) <= MAX_COLUMNS, "schema")
    _require(schema.multi or len(schema.targets) == 1, "schema")
    for column in (*schema.inputs, *schema.responses):
        texts = (column.name, column.units, column.calendar, column.zone or "", *column.levels)
        _require(all(isinstance(text, str) for text in texts), "schema")
        _require(column.kind in get_args(Kind), "schema")
    count = len(schema.inputs) + len(schema.excluded)
    _require(_are_positions(schema.excluded, count), "schema")


def _check_transform(stored: Stored, schema: Schema) -> int:
    """Returns the number of columns of the points."""
    header = stored.header.get("transform")
    if header is None:
        return len(schema.feature_names)
    count = len(schema.inputs)
    mapped = [j for _, inputs in header["maps"] for j in inputs]
    firsts = [inputs[0] for _, inputs in header["maps"]]
    _require(sorted(mapped) == list(range(count)) and firsts == sorted(firsts), "transform")
    for positions in (mapped, header["marked"], header["linear"]):
        _require(_are_positions(positions, count), "transform")
    _require(not header["marked"] or "transform/fill" in stored.arrays, "transform")
    width = len(header["marked"])
    for i, (kind, inputs) in enumerate(header["maps"]):
        indicators = sum(schema.indicators[j] for j in inputs)
        _require(len(inputs) == (2 if kind == "sphere" else 1), "transform")
        _require(kind == "levels" or not indicators, "transform")
        width += _check_map(stored, f"transform/{i}/", kind, indicators)
    return width


def _check_map(stored: Stored, prefix: str, kind: str, indicators: int) -> int:
    """Returns the number of its columns."""
    sizes = {"rows": indicators + 1} if indicators else {}
    _match(stored, _MAPS[kind], sizes, prefix)
    if kind == "cycle":
        return 3 if stored[f"{prefix}trend"] else 2
    if kind == "sphere":
        return 2 if stored[f"{prefix}regional"] else 3
    if kind != "levels":
        return 1
    _require(sizes["tables"] in (1, 1 + FOLDS) and sizes["rows"] > 1, f"{prefix}tables")
    _require(sizes["coordinates"] <= MAX_INDICATORS, f"{prefix}tables")
    _require(stored[f"{prefix}expanded"] == (indicators > 0), f"{prefix}expanded")
    return sizes["coordinates"]


def _check_family(stored: Stored, schema: Schema, columns: int) -> None:
    family = stored.header.get("family", "gaussian")
    fixed_columns, parameters = _FAMILIES[family]
    _match(stored, parameters, {"columns": columns}, "family/")
    _require(fixed_columns in (None, columns), "family")
    _require(len(schema.targets) == (columns if family == "gaussian" else 1), "schema")
    if "values" in parameters:
        _require(len(stored["family/values"]) == len(schema.classes or ()), "family/values")
    if family == "tweedie":
        _require(1 < stored["family/power"] < 2, "family/power")
    if "levels" in parameters:
        _require(np.size(stored["family/levels"]) == columns, "family/levels")
    if family == "gaussian" and "state/optimism" not in stored.arrays:
        _match(stored, _NORMAL, {"columns": columns}, "family/")
    if "family/further" in stored.arrays:
        _match(stored, _KNOWN_NOISE, {}, "family/")
    for term in stored_terms(stored):
        kind = term.header.get("predictor", "basis")
        _require((family == "gaussian") == (kind in ("basis", "patches")), "family")
        if kind == "stacked":
            arguments = 3 if family in ("heteroscedastic", "quantile") else 2
            _require(term["head/centre"].shape[1] == arguments, "head/centre")


def _match(stored: Stored, table: dict[str, str], sizes: dict[str, int], prefix: str = "") -> None:
    """Check the arrays of a table, and add the lengths of their axes to `sizes`."""
    for names, form in table.items():
        for name in names.split():
            path = prefix + name.removesuffix("?")
            if path in stored.arrays:
                sizes.update(_axes(path, stored.arrays[path], form, sizes))
            elif not name.endswith("?"):
                raise ValueError(f"{path} is absent")


def _axes(name: str, array: Array, form: str, sizes: dict[str, int]) -> dict[str, int]:
    """`sizes` with the axes of the first of the shapes in `form` that suits the array."""
    kind, _, shapes = form.partition(" ")
    if array.dtype not in _DTYPES[kind].split():
        raise ValueError(f"{name} has the dtype {array.dtype}, and needs {_DTYPES[kind]}")
    _require(array.flags.c_contiguous or kind not in ("packed", "position"), name)
    _require(kind != "flag" or np.isin(array, (0, 1)).all(), name)
    for axes in map(str.split, shapes.split("|")):
        lengths = dict(sizes)
        for axis, length in zip(axes, array.shape, strict=False):
            if length or axis in _MAY_BE_EMPTY:
                lengths.setdefault(axis, length)
        if array.shape == tuple(
            int(axis) if axis.isdigit() else lengths.get(axis) for axis in axes
        ):
            return lengths
    needed = " ".join(f"{axis}={sizes[axis]}" if axis in sizes else axis for axis in shapes.split())
    raise ValueError(f"{name} has the shape {array.shape}, and needs ({needed})")


def _check_range(stored: Stored, name: str, stop: int) -> None:
    indices = stored.arrays[name]
    if indices.min() < 0 or indices.max() >= stop:
        raise ValueError(f"{name} has a value outside 0 to {stop - 1}")


def _are_positions(values: Any, count: int) -> bool:
    return all(type(j) is int and 0 <= j < count for j in values)


def _require(holds: object, name: str) -> None:
    if not holds:
        raise ValueError(f"{name} is not valid, or does not suit the rest of the model")
