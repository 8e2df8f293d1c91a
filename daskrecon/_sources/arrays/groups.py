"""The groups of a netCDF file or of a DataTree as one Dataset."""

from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any

from daskrecon._errors import DataError
from daskrecon._imports import is_instance
from daskrecon._schema import names
from daskrecon._schema.request import Request
from daskrecon._sources.arrays.catalog import wanted_names
from daskrecon._sources.arrays.projection import MARKS

_ROOT = PurePosixPath("/")


def is_tree(data: object) -> bool:
    return is_instance(data, "xarray", "DataTree")


def tree_dataset(tree: Any, request: Request) -> Any:
    groups = {node.relative_to(tree): node.to_dataset() for node in tree.subtree}
    return one_dataset(groups, request, "the DataTree")


def one_dataset(by_path: Mapping[str, Any], request: Request, label: str) -> Any:
    """The target's group, the coordinates above it, and variables that are named from elsewhere.

    A variable is named by its path, or by its own name where that leaves no doubt.
    """
    groups = {_ROOT / path: dataset for path, dataset in by_path.items()}
    if len(groups) == 1:
        return groups[_ROOT]
    paths = [path / str(name) for path, dataset in groups.items() for name in dataset.variables]
    meant = {name: found for name in wanted_names(request) if (found := _meant(name, paths))}
    home = _home(groups, list(meant.values()))
    if home is None:
        listed = names.listing([str(path.relative_to(_ROOT)) for path in paths])
        raise DataError(f"{label} has several groups; name its variables as in {listed}")
    dataset = groups[home]
    for above in home.parents:
        mappings = [name for name, own in groups[above].items() if _is_mapping(own)]
        for name, coordinate in groups[above].set_coords(mappings).coords.items():
            if name not in dataset.variables and coordinate.sizes.items() <= dataset.sizes.items():
                dataset = dataset.assign_coords({name: coordinate.variable})
    for name, found in meant.items():
        path = _nearest(name, found, home, label)
        key = name if "/" in name else path.name
        if path.parent == home and path.name in dataset.data_vars:
            dataset = dataset.rename_vars({path.name: key})
        elif key not in dataset.variables:
            try:
                dataset = dataset.assign({key: groups[path.parent].variables[path.name]})
            except ValueError as error:
                raise DataError(
                    f"{path} in {label} is not on the grid of {home}: {error}"
                ) from None
    return dataset


def _is_mapping(variable: Any) -> bool:
    return not variable.ndim and bool(MARKS & set(variable.attrs))


def _meant(name: str, paths: Sequence[PurePosixPath]) -> list[PurePosixPath]:
    if "/" in name:
        return [path for path in paths if path == _ROOT / name]
    spellings = names.matches(name, [*dict.fromkeys(path.name for path in paths)])
    return [path for path in paths if path.name in spellings]


def _home(
    groups: Mapping[PurePosixPath, Any], meant: Sequence[Sequence[PurePosixPath]]
) -> PurePosixPath | None:
    """The group of the first name that leaves no doubt, or else the one that holds the data."""
    filled = [path for path, group in groups.items() if any(v.ndim for v in group.values())]
    for holders in [*([path.parent for path in found] for found in meant), filled or [_ROOT]]:
        if len(holders) == 1 or _ROOT in holders:
            return holders[0]
    return None


def _nearest(
    name: str, found: Sequence[PurePosixPath], home: PurePosixPath, label: str
) -> PurePosixPath:
    """As CF searches: in the group, then in those above it, and then anywhere."""
    visible = [path for group in (home, *home.parents) for path in found if path.parent == group]
    if not visible and len(found) > 1:
        listed = names.listing(list(map(str, found)))
        raise DataError(f"{name!r} could be any of {listed} in {label}; give its path")
    return (visible or found)[0]
