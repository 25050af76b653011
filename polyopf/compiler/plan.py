"""Which relaxation of a problem to build."""

from dataclasses import dataclass
from typing import Literal

Hierarchy = Literal["complex", "phase", "real"]


@dataclass(frozen=True)
class Plan:
    """The choices that name one relaxation. The defaults name the cheapest."""

    order: int = 1
    """The order of every clique. A term or constraint that needs more gets a clique of its own."""

    raised: tuple[tuple[tuple[int, ...], int], ...] = ()
    """Sets of variables, each with the higher order of a clique that is to hold it."""

    hierarchy: Hierarchy = "phase"
    """Bases of complex variables: monomials of `z`; of `z` and `conj(z)`; or of `Re z`, `Im z`."""

    dense: bool = False
    """One clique, and no use of sign symmetry."""

    pairs: bool = False
    """Each term's variables are a clique, with no chordal extension.

    At order 1, with a common phase, the blocks are 2 by 2: the second-order cone relaxation.
    """

    enclosing: bool = False
    """Raise the chordal clique around each raised set, in place of the set itself."""

    minors: bool = False
    """Relax the blocks above first order to their 2x2 principal minors (mixed SDP/SOCP)."""

    omitted: tuple[int, ...] = ()
    """Constraints that are left out, for instance because they are not expected to bind."""

    term_step: int = 0
    """The step of term sparsity, which splits blocks less as it grows; 0 splits none."""

    newton: bool = False
    """Drop basis members that no certificate can use. The bound stays; high moments are lost."""

    multilinear: bool = False
    """Leave the squares of two-valued variables out of the bases."""

    products: bool = False
    """Add the products of pairs of linear inequalities."""

    projections: bool = False
    """Give each raised clique its part of the constraints that are too wide for any."""

    @property
    def top_order(self) -> int:
        return max([self.order, *(order for _, order in self.raised)])
