"""The steps that grow the tree of boxes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import astuple
from functools import partial
from typing import cast

import numpy as np

from polyopf.errors import TooLargeError
from polyopf.model import Problem
from polyopf.model.exact import FIRST_ERROR, rounded
from polyopf.options import PolynomialOptions
from polyopf.search.core import Round, Search
from polyopf.search.dual.spatial.linear import own_scheduler
from polyopf.search.dual.spatial.tree import Tree
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node

_MOST_TERMS, _MOST_VARIABLES = 20_000, 2000
_SHORTEST, _LONGEST = 0.03, 0.2  # seconds of work in a round, which runs in the calling process
_BLIND_NODES = 600  # after so many without any bound, there is none to be found
# With the gap closed, other minimizers are sought for these seconds and this share of the work so
# far; and as long again after each one that is found, up to the last.
_LISTING_SECONDS, _LISTING_SHARE, _LONGEST_LISTING = 0.2, 0.3, 2.0
_FEW, _SEVERAL = 3, 12  # variables, up to which a tree is grown just for that: for one, or for more
_DISCRETE = 2.0  # times as long with discrete variables, where ties are common
_CONNECTED_SHARE = 0.1  # of that, where minimizers are not isolated and the list has no end


def can_linearize(problem: Problem) -> bool:
    sizes = np.abs(problem.polynomials.coefficients)
    small = len(sizes) <= _MOST_TERMS and len(problem.variables) <= _MOST_VARIABLES
    real = not problem.variables.is_complex.any() and not problem.squares.count
    # Irrational numbers that cancel can leave a term which no double stands for.
    vanished = any(
        not rounded(terms.get(tuple(x for x in monomial if x < FIRST_ERROR), 0))
        for terms in problem.written.values()
        for monomial in terms
    )
    return small and real and not vanished and bool(((sizes > 1e-30) & (sizes < 1e30)).all())


def spatial_branching(search: Search, node: Node, tree: Tree | None) -> Job | None:
    """Work on the open boxes for a moment."""
    if tree is not None and tree.is_outdated:
        tree = None
    if tree is not None and tree.exhausted:
        return None
    seconds = float(np.clip(tree.work / 2 if tree else 0, _SHORTEST, _LONGEST))

    def run() -> Tree | None:
        grown, gap = tree, search.value - search.bound
        with _timed(search):
            with suppress(TooLargeError):
                grown = grown or Tree(search)
            if grown is None:
                return None
            search.offer_boxes(grown.root)
            began = grown.work
            while grown.work < began + seconds and not (grown.exhausted or search.done):
                grown.advance()
        left = search.value - search.bound
        share = 1 - left / gap if 0 < gap < np.inf else float(left < gap)
        grown.rate = (grown.rate + share / max(grown.work - began, seconds)) / 2
        search.record(Round(f"branch and bound, {grown.nodes} nodes", search.bound))
        blind = grown.root.proven == -np.inf and grown.nodes > _BLIND_NODES
        hopeless = blind or search.findings.unbounded or grown.stuck == -np.inf
        return None if hopeless else grown

    return Job(run, seconds)


@contextmanager
def _timed(search: Search) -> Iterator[None]:
    """A turn of the tree. Count as the solver's whatever time no other record takes."""
    began, counted = time.perf_counter(), sum(astuple(search.timings))
    with own_scheduler():
        yield
    counted = sum(astuple(search.timings)) - counted
    search.spend("solver", time.perf_counter() - began - counted, 0.0)


def list_minimizers(search: Search, node: Node, _: None) -> Job | None:
    """If the tree closed the gap, or values are discrete: go on with the boxes that may tie."""
    tree: Tree | None = node.memory.get(spatial_branching)
    if not _is_listable(search):
        return None
    discrete = tree.rows.given.discrete.any() if tree else len(search.task.problem.integers)
    closed = tree is not None and tree.root.proven >= search.enough
    return Job(partial(_list, search, tree), 0.0) if closed or discrete else None


def list_more_minimizers(search: Search, node: Node, _: None) -> Job | None:
    """The same where other steps closed it, if the problem is tiny or has several minimizers."""
    known = search.incumbent.minimizers
    if search.findings.listed or known.connected or not _is_listable(search):
        return None
    if len(search.task.problem.variables) > (_FEW if len(known) == 1 else _SEVERAL):
        return None
    return Job(partial(_list, search, node.memory.get(spatial_branching)), 0.0)


def _is_listable(search: Search) -> bool:
    return search.point is not None and search.closed and not search.findings.flat


def _list(search: Search, tree: Tree | None) -> None:
    try:
        tree = tree or Tree(search)
    except TooLargeError:
        return
    most = cast(PolynomialOptions, search.options).max_minimizers
    tree.list_minimizers()
    patience, known, since = _LISTING_SECONDS + _LISTING_SHARE * tree.work, 0, tree.work
    patience *= _DISCRETE if tree.rows.given.discrete.any() else 1
    last = tree.work + max(_LONGEST_LISTING, patience)
    if not tree.rows.given.discrete.any() and tree.work > patience * max(tree.nodes, 1):
        last = 0.0  # not even one box would fit
    with _timed(search):
        while tree.work < last and not (tree.exhausted or search.deadline.expired):
            minimizers = search.incumbent.minimizers
            if len(minimizers) > known:
                known, since = len(minimizers), tree.work
            allowed = patience * (_CONNECTED_SHARE if minimizers.connected else 1)
            if known >= most or tree.work > since + allowed:
                break
            tree.advance()
    search.note(listed=True, flat=tree.is_listed and not search.incumbent.minimizers.connected)
