"""Order the columns of `A'A` by approximate minimum fill, on the quotient graph.

A step eliminates a column. It absorbs each element that lies within that column's neighbours,
eliminates every column that is then in no other element, and becomes the element of the rest.
So the steps are fronts, and `absorber` is their tree.
"""

from polyopf.backends.schur.native.declaring import exported, kernel
from polyopf.backends.schur.native.records import Doubles, Graph, Ints

# What each of these costs in one iteration, in processor cycles.
_CYCLES_PER_FRONT = 1500.0
_CYCLES_PER_FACTOR_ENTRY = 8.0
_CYCLES_PER_UPDATE_ENTRY = 3.0
_CYCLES_PER_FLOP = 0.125


@kernel
def _sift(graph: Graph, column: int, place: int, length: int) -> None:
    """Move a column from a place in the heap to where its score belongs."""
    heap = graph.heap
    score = graph.score[column]
    while True:
        other = (place - 1) >> 1
        if place == 0 or graph.score[heap[other]] <= score:
            other = 2 * place + 1
            if other + 1 < length and graph.score[heap[other + 1]] < graph.score[heap[other]]:
                other += 1
            if other >= length or graph.score[heap[other]] >= score:
                break
        heap[place] = heap[other]
        graph.heap_place[heap[place]] = place
        place = other
    heap[place] = column
    graph.heap_place[column] = place


@kernel
def _same_elements(graph: Graph, a: int, b: int) -> bool:
    count = graph.element_count[a]
    if count != graph.element_count[b]:
        return False
    ours = graph.elements + graph.first_element[a]
    theirs = graph.elements + graph.first_element[b]
    i = 0
    while i < count and ours[i] == theirs[i]:
        i += 1
    return i == count


@kernel
def _merge_alike(graph: Graph, columns: Ints, count: int) -> None:
    """Let one column stand for all that are in the same elements."""
    for i in range(count):
        graph.bucket[i] = -1
    for i in range(count):
        column = columns[i]
        key = 0
        for j in range(graph.element_count[column]):
            key += graph.elements[graph.first_element[column] + j]
        key %= count
        other = graph.bucket[key]
        while other >= 0 and not _same_elements(graph, column, other):
            other = graph.next_in_bucket[other]
        if other >= 0:
            graph.weight[other] += graph.weight[column]
            graph.weight[column] = 0
            graph.leader[column] = other
        else:
            graph.next_in_bucket[column] = graph.bucket[key]
            graph.bucket[key] = column


@kernel
def _rate(graph: Graph, column: int, reach: int) -> None:
    """Score the pairs of neighbours that the column's largest element does not join yet."""
    largest = graph.weight[column]
    weight = largest
    for j in range(graph.element_count[column]):
        element = graph.elements[graph.first_element[column] + j]
        reach += graph.outside[element]
        largest = max(largest, graph.size[element])
    graph.score[column] = float(reach - largest) * (reach + largest - 2 * weight) / max(weight, 1)


@kernel
def _compact(graph: Graph, elements: int) -> int:
    """Close the gaps that absorbed elements left in `members`, and return its used length."""
    used = 0
    for element in range(elements):
        first = graph.first_member[element]
        graph.first_member[element] = used
        if graph.absorber[element] < 0:
            for i in range(graph.member_count[element]):
                graph.members[used] = graph.members[first + i]
                used += 1
    return used


@kernel
def _neighbours(graph: Graph, pivot: int, new: int, union: Ints) -> int:
    """List the pivot and its neighbours, and weigh what their elements have outside them."""
    union[0] = pivot
    graph.mark[pivot] = new
    count = 1
    for j in range(graph.element_count[pivot]):
        element = graph.elements[graph.first_element[pivot] + j]
        for i in range(graph.member_count[element]):
            column = graph.members[graph.first_member[element] + i]
            if graph.weight[column] > 0 and graph.mark[column] != new:
                union[count] = column
                graph.mark[column] = new
                count += 1
    for i in range(count):
        for j in range(graph.element_count[union[i]]):
            element = graph.elements[graph.first_element[union[i]] + j]
            if graph.seen[element] != new:
                graph.seen[element] = new
                graph.outside[element] = graph.size[element]
            graph.outside[element] -= graph.weight[union[i]]
    return count


@kernel
def _absorb(graph: Graph, new: int, union: Ints, count: int) -> int:
    """Make the new element of the columns that stay, and count them."""
    rest = 0
    for i in range(count):
        column = union[i]
        kept = 0
        elements = graph.elements + graph.first_element[column]
        for j in range(graph.element_count[column]):
            if graph.outside[elements[j]] > 0:
                elements[kept] = elements[j]
                kept += 1
            else:
                graph.absorber[elements[j]] = new - graph.cones
        if kept > 0:
            elements[kept] = new
            graph.element_count[column] = kept + 1
            union[rest] = column
            graph.size[new] += graph.weight[column]
            rest += 1
        else:
            graph.step[column] = new - graph.cones
            graph.weight[column] = 0
    return rest


@exported
def order_columns(graph: Graph, used: int) -> int:
    """Eliminate all columns, and count the steps. `used` entries of `members` hold the cones."""
    length = graph.columns
    _merge_alike(graph, graph.heap, length)
    for column in range(length):
        _rate(graph, column, 1)
        _sift(graph, column, column, column + 1)
    new = graph.cones
    while length > 0:
        pivot = graph.heap[0]
        length -= 1
        _sift(graph, graph.heap[length], 0, length)
        if graph.weight[pivot] == 0:
            continue
        if used + graph.columns > graph.capacity:
            used = _compact(graph, new)
        union = graph.members + used
        rest = _absorb(graph, new, union, _neighbours(graph, pivot, new, union))
        graph.first_member[new] = used
        graph.member_count[new] = rest
        _merge_alike(graph, union, rest)
        for i in range(rest):
            _rate(graph, union[i], graph.size[new])
            _sift(graph, union[i], graph.heap_place[union[i]], length)
        used += rest
        new += 1
    for column in range(graph.columns):
        leader = column
        while graph.step[leader] < 0:
            leader = graph.leader[leader]
        graph.step[column] = graph.step[leader]
    return new - graph.cones


@kernel
def _cycles(pivots: float, rest: float) -> float:
    """The cost of a front that eliminates `pivots` unknowns and passes `rest` on."""
    size = pivots + rest
    entries = (
        _CYCLES_PER_FACTOR_ENTRY * (size * size - rest * rest)
        + _CYCLES_PER_UPDATE_ENTRY * rest * rest
    )
    return (
        _CYCLES_PER_FRONT
        + entries / 2
        + _CYCLES_PER_FLOP * (size * size * size - rest * rest * rest) / 3
    )


@exported
def merge_steps(
    steps: int, parent: Ints, pivots: Doubles, rest: Ints, span: Ints, front: Ints
) -> int:
    """Merge a step into its parent where that saves time, and number the fronts in postorder.

    A step that was merged is left with no `pivots`. `span` is work space, of zeros.
    """
    for step in range(steps):
        above = parent[step]
        if above >= 0:
            apart = _cycles(pivots[step], rest[step]) + _cycles(pivots[above], rest[above])
            if _cycles(pivots[step] + pivots[above], rest[above]) <= apart:
                pivots[above] += pivots[step]
                pivots[step] = 0.0
        span[step] += pivots[step] > 0
        if above >= 0:
            span[above] += span[step]
    # From the top down, `span` becomes the lowest number that a step has not given away.
    fronts = 0
    for back in range(steps):
        step = steps - 1 - back
        above = parent[step]
        below = span[step]
        if above < 0:
            span[step] = fronts
            fronts += below
        else:
            span[step] = span[above]
            span[above] += below
        front[step] = span[step] + below - 1 if pivots[step] > 0 else front[above]
    return fronts
