"""CF grid mappings: the variables that say where on the Earth a grid's coordinates lie."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from daskrecon._sources.arrays.catalog import Catalog

#: A variable that has one of these attributes is a grid mapping.
MARKS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}


def mapping_names(text: object) -> list[str]:
    """The variables that a `grid_mapping` names: "crs", or "crs: x y wgs84: lat lon"."""
    return re.findall(r"([^\s:]+) ?:", str(text)) or str(text).split()


def grid_mapping(
    catalog: Catalog, dims: Sequence[str], targets: Sequence[str]
) -> tuple[dict[str, str], dict[str, Mapping[str, Any]]]:
    """The attribute for results on these dimensions, and those of each variable that it names.

    It is the target's, or the one that the other arrays share. If no array has the attribute, it
    names the only grid mapping that there is.
    """
    known = catalog.attributes
    stated = {
        name: str(own["grid_mapping"]) for name, own in known.items() if "grid_mapping" in own
    }
    stated = {name: text for name, text in stated.items() if {*mapping_names(text)} <= {*known}}
    if stated:
        arrays = catalog.readable(stated)
        found = {v.name: stated[v.name] for v in arrays if _in_plane(v.dims or (), dims)}
    else:
        arrays = catalog.readable(name for name, own in known.items() if MARKS & set(own))
        found = {v.name: v.name for v in arrays if math.prod(v.shape) == 1}
    texts = {found[name] for name in targets if name in found} or set(found.values())
    if len(texts) != 1:
        return {}, {}
    text = texts.pop()
    return {"grid_mapping": text}, {name: known[name] for name in mapping_names(text)}


def _in_plane(own: Sequence[str], dims: Sequence[str]) -> bool:
    return len(set(own) & set(dims)) >= min(len(own), 2)
