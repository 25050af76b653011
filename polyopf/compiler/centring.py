"""Write each basis around the nominal point: a congruence, so the relaxation stays the same.

Where variables are nearly equal, blocks in plain monomials are nearly singular. In a clique, a
variable with a nominal value is replaced by its stretched distance from that value. If a symmetry
moves the variable, the distance is taken from the clique's first variable that moves with it:
`u = STRETCH (x - (nominal / nominal_1) x_1)`.
"""

import numpy as np

from polyopf.compiler.cliques import Cliques
from polyopf.compiler.symmetry import Symmetry
from polyopf.model import Polynomials, Variables, letters
from polyopf.model import monomials as mono
from polyopf.model.ragged import spread

# A variable with a nominal value is taken to stay within about a fifth of it.
_STRETCH = 5.0


class Centring:
    """Turns monomials of a clique into the polynomials that stand for them."""

    def __init__(self, variables: Variables, cliques: Cliques, symmetry: Symmetry) -> None:
        self._table: Polynomials | None = None
        held = cliques.members.indices
        nominal = variables.nominal[held]
        if np.isnan(nominal).all():
            return
        if not nominal.imag.any():
            nominal = nominal.real
        owner = spread(np.diff(cliques.members.indptr))[0]
        words = variables.letters[held][:, None]
        charge, signature = symmetry.characters(words)
        family = mono.number(
            np.column_stack([charge, np.unique(signature, return_inverse=True)[1]]), owner
        )[1]
        eligible = np.flatnonzero(np.abs(nominal) > 0)[::-1]
        first = np.full(family.max() + 1, -1)
        first[family[eligible]] = eligible
        anchor = first[family]
        fixed = (charge == 0) & (signature == 0)
        moved = ~np.isnan(nominal) & (fixed | ((anchor >= 0) & (anchor != np.arange(len(held)))))
        relative = moved & ~fixed
        ratio = np.where(moved, nominal, 0) / np.where(relative, nominal[anchor], 1)
        origin = Polynomials.of_monomials(words[anchor] * relative[:, None]) * ratio
        images = (Polynomials.of_monomials(words) - origin) * np.where(moved, _STRETCH, 1.0)
        self._table = Polynomials.concatenate([Polynomials.constants([1.0]), images, images.conj()])
        self._width = len(variables)
        self._keys = owner * self._width + held

    def __call__(self, clique: np.ndarray, monomials: np.ndarray, real: np.ndarray) -> Polynomials:
        """The centred polynomial for each of the `monomials`, in its `clique`.

        Where `real`, one of a conjugate pair gives the real part, and the other the imaginary part.
        """
        if self._table is None:
            centred = Polynomials.of_monomials(monomials)
        else:
            wanted = clique[:, None] * self._width + mono.variables_of(monomials)
            index = 1 + np.searchsorted(self._keys, wanted)
            index += len(self._keys) * letters.is_conjugate(monomials)
            centred = self._table.words(np.where(monomials > 0, index, 0))
        sign = mono.orientation(monomials)[1] * real
        if not sign.any():
            return centred
        factor = np.select([sign > 0, sign < 0], [np.sqrt(0.5), np.sqrt(0.5) * 1j], 1)
        return centred * factor + centred.conj() * (factor.conj() * (sign != 0))
