"""The parts of the tree of patches, each with the knots that its task needs, and their cutting.

On a cluster the driver cuts only a few branches. Workers cut those into parts, which reach the
tasks that solve them through a folder. The tree is the same wherever it is cut.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from daskrecon._engine.items import Lazy
from daskrecon._engine.runner import Runner
from daskrecon._engine.scratch import Scratch
from daskrecon._engine.workers import spare_bytes
from daskrecon._fitting.local.gather import Gathered
from daskrecon._fitting.local.learn import is_map
from daskrecon._maths.local.cutting import Cutter, Layout, Node
from daskrecon._maths.local.knots import Knots
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.local.ranks import even_ranks, random_ranks
from daskrecon._maths.threads import each
from daskrecon._types import Array, Partial, prefixed, under

#: The most bytes in a branch, and how many times those a worker needs to cut it.
_BRANCH_BYTES, _IN_CUTTING = 64 << 20, 4
#: Each halving costs the driver as much as the last, and saves the workers half as much.
_FEWEST_BRANCHES = 8


@dataclass(frozen=True)
class Part:
    """A node of the tree, with its knots."""

    #: Its knots are given by their positions among all.
    node: Node
    points: Array
    targets: Array
    weights: Array
    ranks: Array
    #: These are of its own knots alone.
    counts: Array
    scatter: Array
    witnesses: Knots
    witnessed: Array

    @classmethod
    def root(cls, gathered: Gathered, metric: Array, seed: int) -> Self:
        knots = gathered.knots
        if is_map(knots):
            ranks = even_ranks(knots.points, metric, seed)
        else:
            ranks = random_ranks(len(knots), seed)
        return cls(
            Node.root(len(knots)),
            ranks=ranks,
            witnesses=gathered.witnesses,
            witnessed=gathered.witnessed,
            **knots.arrays(),
        )

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays().values())

    @property
    def top(self) -> Node:
        """Its node, with the knots given by their positions in this part."""
        return replace(self.node, knots=np.arange(len(self.points)))

    def cutter(self, layout: Layout, prior: Prior) -> Cutter:
        return Cutter(layout, self.points - prior.centre, prior.metric, self.ranks)

    def below(self, node: Node) -> "Part":
        """The part at a node that was cut from `top`."""
        own = node.knots[: node.own]
        order, counts, ends = self._witnesses_by_knot
        witnessed = np.repeat(np.arange(node.own), counts[own])
        shifts = ends[own] - np.cumsum(counts[own])
        return Part(
            replace(node, knots=self.node.knots.take(node.knots).astype(np.int32)),
            self.points.take(node.knots, axis=0),
            self.targets.take(node.knots, axis=0),
            self.weights.take(node.knots, axis=0),
            self.ranks.take(node.knots),
            self.counts.take(own),
            self.scatter.take(own, axis=0),
            self.witnesses[order[np.arange(len(witnessed)) + shifts[witnessed]]],
            witnessed,
        )

    def divided(self, layout: Layout, prior: Prior, most: int) -> Iterator["Part"]:
        """Parts of at most `most` cells, from left to right."""
        return map(self.below, self.cutter(layout, prior).parts(self.top, most))

    @cached_property
    def _witnesses_by_knot(self) -> tuple[Array, Array, Array]:
        """Their order by knot, how many each knot has, and where each knot's end in that order."""
        counts = np.bincount(self.witnessed, minlength=self.node.own)
        return np.argsort(self.witnessed, kind="stable"), counts, np.cumsum(counts)

    def arrays(self) -> Partial:
        own = {
            "points": self.points,
            "targets": self.targets,
            "weights": self.weights,
            "ranks": self.ranks,
            "counts": self.counts,
            "scatter": self.scatter,
            "witnessed": self.witnessed,
        }
        return {
            **prefixed("node", self.node.arrays()),
            **prefixed("witnesses", self.witnesses.arrays()),
            **prefixed("part", own),
        }

    @classmethod
    def of(cls, arrays: Partial) -> Self:
        return cls(
            node=Node.of(under("node", arrays)),
            witnesses=Knots.of(under("witnesses", arrays)),
            **under("part", arrays),
        )


@dataclass(frozen=True)
class Saved:
    """A part that waits in a folder."""

    folder: Scratch
    name: str

    def opened(self) -> Part:
        return Part.of(self.folder.load(self.name))


@contextmanager
def parts(
    runner: Runner, gathered: Gathered, layout: Layout, prior: Prior, most: int
) -> Iterator[Lazy]:
    """The parts of at most `most` cells, from left to right. They last as long as the block."""

    def made() -> Iterable[Part | Saved]:
        root = Part.root(gathered, prior.metric, layout.seed)
        if (folder := runner.shared_folder(root.nbytes)) is None:
            return root.divided(layout, prior, most)
        names = _cut_on_workers(runner, folder, root, layout, prior, most)
        exits.callback(runner.discard, folder, names)
        return [Saved(folder, name) for name in names]

    with ExitStack() as exits:
        yield Lazy(layout.parts(most), made)


def _cut_on_workers(
    runner: Runner, folder: Scratch, root: Part, layout: Layout, prior: Prior, most: int
) -> list[str]:
    """The names of the parts in the folder."""
    room = min(_BRANCH_BYTES, spare_bytes(runner.client) / _IN_CUTTING)
    share = min(room / root.nbytes, 1 / _FEWEST_BRANCHES)
    cells = max(math.ceil(share * layout.cells), most)
    nodes = root.cutter(layout, prior).parts(root.top, cells)
    names = each(lambda node: folder.save(root.below(node).arrays()), nodes)
    branches = [Saved(folder, name) for name in names]
    results = runner.map("cut", partial(_cut, layout, prior, most), branches, label="patches: cut")
    runner.discard(folder, names)
    return [name for result in results for name in result["names"].tolist()]


def _cut(layout: Layout, prior: Prior, most: int, branch: Saved) -> Partial:
    divided = branch.opened().divided(layout, prior, most)
    return {"names": np.array([branch.folder.save(part.arrays()) for part in divided])}
