"""Linear constraints between outputs: power factors, capability curves and DC line losses."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy import sparse

from polyopf.errors import InputError
from polyopf.opf.grid.equipment import UnitKind, Units
from polyopf.opf.network import Network
from polyopf.opf.network.columns import DcLine, Gen

__all__ = ["Coupling", "Couplings", "boxed_loads"]


class Coupling(StrEnum):
    """The kinds of coupling, by the words that end their labels."""

    POWER_FACTOR = "power factor"
    UPPER_CURVE = "upper capability curve"
    LOWER_CURVE = "lower capability curve"
    DC_LOSSES = "losses"


@dataclass(frozen=True, eq=False)
class Couplings:
    """`lower <= matrix @ outputs <= upper`, per unit. Row i belongs to the unit `unit[i]`."""

    matrix: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    unit: np.ndarray
    labels: tuple[str, ...]
    kinds: tuple[Coupling, ...]

    @staticmethod
    def of(network: Network, units: Units) -> Couplings:
        parts = [_power_factors(units), *_capability_curves(network, units)]
        if network.dcline is not None:
            parts.append(_dc_losses(network.dcline, network.base_mva, units))
        return Couplings(
            sparse.vstack([part.matrix for part in parts], format="csr"),
            np.concatenate([part.lower for part in parts]),
            np.concatenate([part.upper for part in parts]),
            np.concatenate([part.unit for part in parts]),
            tuple(label for part in parts for label in part.labels),
            tuple(kind for part in parts for kind in part.kinds),
        )

    def units_with(self, kind: Coupling) -> np.ndarray:
        """The units that have a coupling of one kind."""
        return self.unit[[each == kind for each in self.kinds]]


def boxed_loads(units: Units) -> np.ndarray:
    """Dispatchable loads with two non-zero Q limits, which therefore set no power factor."""
    return _is_load(units) & (units.qmin != 0) & (units.qmax != 0)


def _is_load(units: Units) -> np.ndarray:
    return (units.kind == UnitKind.GENERATOR) & (units.pmin < 0) & (units.pmax == 0)


def _pairs(
    units: Units, first: np.ndarray, second: np.ndarray, a: np.ndarray, b: np.ndarray
) -> sparse.csr_array:
    """The rows `a * outputs[first] + b * outputs[second]`."""
    places = np.tile(np.arange(len(first)), 2), np.concatenate([first, second])
    matrix = sparse.csr_array((np.concatenate([a, b]), places), (len(first), 2 * len(units)))
    matrix.eliminate_zeros()
    return matrix


def _power_factors(units: Units) -> Couplings:
    """(P, Q) stays on the line through the origin and (PMIN, the non-zero Q limit)."""
    unit = np.flatnonzero(_is_load(units) & ((units.qmin == 0) != (units.qmax == 0)))
    loads = units[unit]
    angle = np.arctan2(loads.qmin + loads.qmax, -loads.pmin)
    matrix = _pairs(units, unit, unit + len(units), np.sin(angle), np.cos(angle))
    zeros = np.zeros(len(unit))
    kind = Coupling.POWER_FACTOR
    labels = tuple(loads.labels(f" {kind}"))
    return Couplings(matrix, zeros, zeros, unit, labels, (kind,) * len(unit))


def _capability_curves(network: Network, units: Units) -> list[Couplings]:
    """Q stays between two lines, each given at PC1 and PC2, where they cut the box of limits."""
    unit = np.flatnonzero(units.kind == UnitKind.GENERATOR)
    curve = network.gen[units.row[unit], Gen.PC1 : Gen.QC2MAX + 1] / network.base_mva
    # A curve that only repeats a fixed Q says nothing.
    repeats = (curve[:, 2:] == units.qmin[unit, None]).all(axis=1)
    given = curve[:, :2].any(axis=1) & ~(repeats & (units.qmin == units.qmax)[unit])
    unit, (p1, p2, q1min, q1max, q2min, q2max) = unit[given], curve[given].T
    gens = units[unit]
    for wrong, cause in (
        (p1 >= p2, "PC1 must be below PC2"),
        ((q1max <= q1min) & (q2max <= q2min), "its upper line is nowhere above its lower line"),
    ):
        if wrong.any():
            raise InputError(f"gen row {gens.row[wrong.argmax()] + 1}: capability curve: {cause}")

    parts = []
    for sign, q1, q2, box, kind in (
        (1.0, q1max, q2max, gens.qmax, Coupling.UPPER_CURVE),
        (-1.0, q1min, q2min, gens.qmin, Coupling.LOWER_CURVE),
    ):
        length = np.hypot(p2 - p1, q2 - q1)
        a, b = sign * (q1 - q2) / length, sign * (p2 - p1) / length
        limit = a * p1 + b * q1
        cuts = a * np.select([a > 0, a < 0], [gens.pmax, gens.pmin]) + b * box > limit
        cut = unit[cuts]
        matrix = _pairs(units, cut, cut + len(units), a[cuts], b[cuts])
        labels = tuple(units[cut].labels(f" {kind}"))
        lower = np.full(len(cut), -np.inf)
        parts.append(Couplings(matrix, lower, limit[cuts], cut, labels, (kind,) * len(cut)))
    return parts


def _dc_losses(dcline: np.ndarray, base_mva: float, units: Units) -> Couplings:
    """What arrives is what is sent, less `LOSS0 + LOSS1 * sent`; the from end injects `-sent`."""
    start, end = (np.flatnonzero(units.kind == k) for k in (UnitKind.DC_FROM, UnitKind.DC_TO))
    line = dcline[units.row[start]].T
    matrix = _pairs(units, start, end, 1 - line[DcLine.LOSS1], np.ones(len(end)))
    fixed = -line[DcLine.LOSS0] / base_mva
    labels = tuple(f"dcline {row + 1} losses" for row in units.row[start])
    return Couplings(matrix, fixed, fixed, start, labels, (Coupling.DC_LOSSES,) * len(start))
