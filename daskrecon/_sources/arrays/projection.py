"""CF grid mappings: the variables that say where on the Earth a grid's coordinates lie."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from daskrecon._sources.arrays.catalog import Catalog


def mapping_names(text: object) -> list[str]:
    """The variables that a `grid_mapping` names: "crs", or "crs: x y wgs84: lat lon"."""
    return re.findall(r"([^\s:]+) ?:", str(text)) or str(text).split()


def mappings_in(attributes: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """`Catalog.mappings`, from the attributes of each array. Those it names must be there."""
    named = {name: str(own.get("grid_mapping", "")) for name, own in attributes.items()}
    found = {n: text for n, text in named.items() if text and {*mapping_names(text)} <= {*named}}
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    return found or {name: name for name, own in attributes.items() if marks & set(own)}


def grid_mapping(catalog: Catalog, dims: Sequence[str], targets: Sequence[str]) -> dict[str, str]:
    """The attribute for results on these dimensions: the target's, or the one that others share."""
    found = {}
    for name, text in catalog.mappings.items():
        own = catalog[name].dims or ()
        if len(set(own) & set(dims)) >= min(len(own), 2):  # it lies in the same plane
            found[name] = text
    texts = {found[name] for name in targets if name in found} or set(found.values())
    return {"grid_mapping": texts.pop()} if len(texts) == 1 else {}
