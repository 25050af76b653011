"""Find the unknowns of each front."""

from polyopf.backends.schur.native.declaring import exported
from polyopf.backends.schur.native.records import Ints, Tree


@exported
def list_unknowns(
    tree: Tree,
    count: int,
    order: Ints,
    stage: Ints,
    first: Ints,
    uses: Ints,
    home: Ints,
    last: Ints,
) -> None:
    """Carry each unknown from its cones' fronts up to its `stage`, the front that eliminates it.

    Taken in the `order` of elimination, they arrive sorted. An unknown's `uses` are columns of
    cones, each with a `home` front. `size` starts at zero and `last` at -1. If every `start` is
    zero, only the sizes mean anything.
    """
    for rank in range(count):
        unknown = order[rank]
        front = stage[unknown]
        last[front] = unknown
        tree.unknowns[tree.start[front] + tree.size[front]] = unknown
        tree.size[front] += 1
        for i in range(first[unknown], first[unknown + 1]):
            front = home[uses[i]]
            link = tree.place + uses[i]
            while last[front] != unknown:
                place = tree.start[front] + tree.size[front]
                last[front] = unknown
                tree.unknowns[place] = unknown
                link[0] = tree.size[front]
                tree.size[front] += 1
                front = tree.parent[front]
                link = tree.in_parent + place
            link[0] = tree.size[front] - 1
