"""Optimal power flow in the numbers of the case's own tables. `verify` trusts this file.

A number is the shortest decimal that gives its double, which is what a file of up to 15 digits
says. Each constraint is scaled so that its violation is no more than about that in per unit.
Certificates hold this problem, so it must not change from release to release.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from math import ceil, isfinite

import mpmath
import numpy as np

from polyopf.certify.checker import conjugate, folded, product, scaled, total
from polyopf.model.exact import IMAGINARY, Rational, Terms
from polyopf.opf.grid import Grid
from polyopf.opf.grid.equipment import Branches, UnitKind, Units, angle_limits
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, Cost, CostModel, DcLine, Gen
from polyopf.proofs.statement import Statement

_DIGITS = 30  # of a sine or a cosine; a variable stands for the rest


@lru_cache(2**16)
def _decimal(value: float) -> Fraction:
    return Fraction(repr(float(value)))


def _limit(value: float, unit: Rational = 1) -> Fraction | None:
    return _decimal(value) / unit if isfinite(value) else None


def _complex(real: Rational, imaginary: Rational) -> Terms:
    return total([{(): real, (IMAGINARY,): imaginary}])


def _imaginary_part(terms: Terms) -> Terms:
    """What has the imaginary part of `terms` as its real part."""
    return {
        m[1:] if IMAGINARY in m else (IMAGINARY, *m): c if IMAGINARY in m else -c
        for m, c in terms.items()
    }


def _squared_modulus(terms: Terms) -> Terms:
    return product(terms, conjugate(terms))


class CaseStatement(Statement):
    """The variables are the voltages, the units' P, their Q, and then others as they are needed.

    `grid` says what is in service and how it is connected. No number is taken from it.
    """

    def __init__(self, network: Network, grid: Grid, objective: str) -> None:
        super().__init__()
        self._network, self._grid, self._base = network, grid, _decimal(network.base_mva)
        self._bus = network.bus[grid.buses.row]
        self._names = [f"bus {number}" for number in grid.buses.id.tolist()]
        self._turns: dict[Fraction, Terms] = {}
        self.magnitudes: dict[int, int] = {}
        self.voltages = [self.variable(f"{name} voltage", "complex") for name in self._names]
        self.outputs = [self.variable(label) for label in grid.units.output_labels()]
        # With a base of 1, these records hold the tables' own doubles.
        unscaled = replace(network, base_mva=1.0)
        units = Units.of(unscaled, grid.buses, bool(grid.units.kind.any()))
        self._limits = [
            (_limit(low, self._base), _limit(high, self._base))
            for low, high in zip(units.lower.tolist(), units.upper.tolist(), strict=True)
        ]
        for label, x, limits in zip(units.output_labels(), self.outputs, self._limits, strict=True):
            self.between(label, {(x,): 1}, *limits)
        self._balance(self._branches(Branches.of(unscaled, grid.buses)))
        self._references()
        self._couplings(units)
        self.objective = folded(total(self._losses() if objective == "loss" else self._costs()))

    def between(
        self,
        label: str,
        middle: Terms,
        lower: Rational | None,
        upper: Rational | None,
        scale: Rational = 1,
    ) -> None:
        """`lower <= middle <= upper`, times `scale`. Equal limits are an equality."""
        sides = [(lower, 1, " min"), (upper, -1, " max")]
        for limit, sign, suffix in [(lower, 1, "")] if lower == upper else sides:
            if limit is not None:
                excess = scaled(total([middle, {(): -limit}]), sign * scale)
                self.add(label + suffix, "nonnegative" if suffix else "zero", excess)

    def _voltage_limits(self, bus: int) -> tuple[Fraction, Fraction | None]:
        return _decimal(max(self._bus[bus, Bus.VMIN], 0)), _limit(self._bus[bus, Bus.VMAX])

    def _branches(self, branches: Branches) -> list[list[Terms]]:
        """Limit each branch, and list the powers that leave each bus."""
        leaving: list[list[Terms]] = [[] for _ in self._names]
        table = self._network.branch[branches.row]
        arcs, ends = angle_limits(table).T.tolist(), branches.ends.tolist()
        columns = [Branch.BR_R, Branch.BR_X, Branch.BR_B, Branch.TAP, Branch.SHIFT]
        for k, (label, row) in enumerate(zip(branches.labels(), table[:, columns], strict=True)):
            r, x, b, tap, shift = map(_decimal, row.tolist())
            # An ideal transformer at the from end, and then a pi circuit.
            tap, (start, end) = tap or Fraction(1), ends[k]
            near = product({(self.voltages[start],): 1 / tap}, conjugate(self._turn(shift)))
            far: Terms = {(self.voltages[end],): 1}
            drop = total([near, scaled(far, -1)])
            if r or x:
                series = product(drop, _complex(r / (r * r + x * x), -x / (r * r + x * x)))
            else:
                series = {(self.variable(f"{label} current", "complex"),): 1}
                self.add(f"{label} voltage drop", "norm", {}, drop, _imaginary_part(drop))
            for side, name, voltage, sign in ((0, "from", near, 1), (1, "to", far, -1)):
                current = total([product(voltage, _complex(0, b / 2)), scaled(series, sign)])
                power = product(voltage, conjugate(current))
                leaving[ends[k][side]].append(power)
                if (rating := _limit(branches.rating[k], self._base)) is not None:
                    parts: list[Terms] = [{(): rating}, power, _imaginary_part(power)]
                    self.add(f"{label} flow at {name} end", "norm", *parts)
                if (most := _limit(branches.max_current[k, side], self._base)) is not None:
                    square = scaled(_squared_modulus(current), -1 / (1 if side else tap * tap))
                    slack = scaled(total([{(): most * abs(most)}, square]), 1 / (2 * abs(most)))
                    self.add(f"{label} current at {name} end", "nonnegative", slack)
            low, high = map(_decimal, arcs[k])
            if high - low < 360:
                self._arc(f"{label} angle", start, end, low, high)
        return leaving

    def _balance(self, leaving: list[list[Terms]]) -> None:
        count, units = len(self._grid.units), self._grid.units.bus.tolist()
        for p, q, bus in zip(self.outputs, self.outputs[count:], units, strict=False):
            leaving[bus].append({(p,): -1, (IMAGINARY, q): -1})
        columns = self._bus[:, [Bus.PD, Bus.QD, Bus.GS, Bus.BS]].tolist()
        for bus, (name, z, row) in enumerate(zip(self._names, self.voltages, columns, strict=True)):
            pd, qd, gs, bs = (_decimal(value) / self._base for value in row)
            own = {(z, z + 1): gs, (IMAGINARY, z, z + 1): -bs} | _complex(pd, qd)
            mismatch = total([own, *leaving[bus]])
            self.add(f"{name} P balance", "zero", mismatch)
            self.add(f"{name} Q balance", "zero", _imaginary_part(mismatch))
            low, high = self._voltage_limits(bus)
            squares = low * low or None, None if high is None else high * abs(high)
            scale = 1 / (2 * max(low, high or low, Fraction(1, 2)))
            self.between(f"{name} voltage", {(z, z + 1): 1}, *squares, scale)

    def _turn(self, degrees: Fraction) -> Terms:
        """`exp(j degrees)`. An irrational part has some digits, and a variable for the rest."""
        if degrees < 0:
            return conjugate(self._turn(-degrees))
        if degrees not in self._turns:
            parts: list[Terms] = []
            for name, function, unit in (("cos", mpmath.cospi, ()), ("sin", mpmath.sinpi, (1,))):
                with mpmath.workdps(2 * _DIGITS):
                    half_turns = degrees % 360 / 180
                    value = function(mpmath.mpf(half_turns.numerator) / half_turns.denominator)
                    parts.append(
                        {unit: Fraction(int(mpmath.nint(value * 10**_DIGITS)), 10**_DIGITS)}
                    )
                if degrees % 90:
                    letter = self.variable(label := f"error of {name} {degrees}")
                    self.between(label, {(letter,): 1}, -1, 1)
                    parts.append({(*unit, letter): Fraction(1, 10**_DIGITS)})
            self._turns[degrees] = total(parts)
        return self._turns[degrees]

    def _magnitude(self, bus: int) -> int:
        if bus not in self.magnitudes:
            label, z = f"{self._names[bus]} magnitude", self.voltages[bus]
            letter = self.magnitudes[bus] = self.variable(label)
            low, high = self._voltage_limits(bus)
            self.add(label, "zero", {(letter, letter): 1, (z, z + 1): -1})
            self.between(label, {(letter,): 1}, low, None)
            self.between(label, {(letter,): 1}, None, high)
        return self.magnitudes[bus]

    def arc_scale(self, start: int, end: int) -> Fraction:
        first, second = (self._voltage_limits(bus)[1] or 1 for bus in (start, end))
        return Fraction(1, max(ceil(first * second), 1))

    def _arc(self, label: str, start: int, end: int, low: Fraction, high: Fraction) -> None:
        """`low <= angle(start) - angle(end) <= high`. Under a half turn, it is also a wedge."""
        scale = self.arc_scale(start, end)
        across = product({(self.voltages[start],): scale}, {(self.voltages[end] + 1,): 1})
        middle = product(across, self._turn(-(low + high) / 2))
        magnitudes = tuple(sorted((self._magnitude(start), self._magnitude(end))))
        floor = product({magnitudes: -scale}, folded(self._turn((high - low) / 2)))
        self.add(f"{label} range", "nonnegative", total([middle, floor]))
        if low == high:
            self.add(label, "zero", _imaginary_part(middle))
            self.add(f"{label} side", "nonnegative", middle)
        elif high - low < 180:
            for name, angle, sign in (("min", low, 1), ("max", high, -1)):
                turned = _imaginary_part(product(across, self._turn(-angle)))
                self.add(f"{label} {name}", "nonnegative", scaled(turned, sign))

    def _references(self) -> None:
        """Only differences of angles count, so a further reference is held against the first."""
        grid = self._grid
        angles = np.nan_to_num(self._bus[:, Bus.VA], posinf=0, neginf=0)
        for bus in np.setdiff1d(np.flatnonzero(grid.buses.is_reference), grid.anchors).tolist():
            anchor = int(grid.anchors[grid.island[bus]])
            apart = _decimal(angles[bus]) - _decimal(angles[anchor])
            self._arc(f"{self._names[bus]} reference angle", bus, anchor, apart, apart)

    def _couplings(self, units: Units) -> None:
        """Each is `a P + b other = c`, or `<= c`, in MW and MVAr."""
        couplings, network, count = self._grid.couplings, self._network, len(units)
        for unit, label in zip(couplings.unit.tolist(), couplings.labels, strict=True):
            other, is_equality = unit + count, not label.endswith("curve")
            if label.endswith("power factor"):
                q = _decimal(units.qmin[unit]) + _decimal(units.qmax[unit])
                a, b, c = q, -_decimal(units.pmin[unit]), Fraction(0)
            elif label.endswith("losses"):
                assert network.dcline is not None
                fixed, share = network.dcline[units.row[unit], [DcLine.LOSS0, DcLine.LOSS1]]
                a, b, c = 1 - _decimal(share), Fraction(1), -_decimal(fixed)
                other = unit + int((units.kind == UnitKind.DC_FROM).sum())
            else:
                sign = 1 if "upper" in label else -1
                ends = [Gen.QC1MAX, Gen.QC2MAX] if sign > 0 else [Gen.QC1MIN, Gen.QC2MIN]
                p1, p2, q1, q2 = map(
                    _decimal, network.gen[units.row[unit], [Gen.PC1, Gen.PC2, *ends]]
                )
                a, b = sign * (q1 - q2), sign * (p2 - p1)
                c = a * p1 + b * q1
            line: Terms = {(self.outputs[unit],): a, (self.outputs[other],): b}
            limit, scale = c / self._base, 1 / (abs(a) + abs(b))
            self.between(label, line, limit if is_equality else None, limit, scale)

    def _losses(self) -> list[Terms]:
        generators = np.flatnonzero(self._grid.units.kind == UnitKind.GENERATOR)
        return [{(self.outputs[unit],): self._base} for unit in generators]

    def _costs(self) -> list[Terms]:
        network, units = self._network, self._grid.units
        rows = []  # of a cost table, each with its output and the MW in one unit of that
        for unit, (kind, row) in enumerate(zip(units.kind, units.row, strict=True)):
            if kind == UnitKind.GENERATOR and network.gencost is not None:
                rows.append((network.gencost[row], unit, self._base))
                if len(network.gencost) > len(network.gen):
                    rows.append(
                        (network.gencost[row + len(network.gen)], unit + len(units), self._base)
                    )
            elif kind == UnitKind.DC_FROM and network.dclinecost is not None:
                rows.append((network.dclinecost[row], unit, -self._base))
        costs: list[Terms] = []
        for row, output, unit_mw in rows:
            letter, count = self.outputs[output], int(row[Cost.NCOST])
            if row[Cost.MODEL] == CostModel.PW_LINEAR:
                pairs = row[Cost.COST :][: 2 * count].reshape(-1, 2).tolist()
                points = sorted((_decimal(p) / unit_mw, _decimal(cost)) for p, cost in pairs)
                costs.append(self._piecewise(output, points))
            else:
                powers = enumerate(row[Cost.COST :][:count][::-1].tolist())
                costs.append({(letter,) * d: _decimal(c) * unit_mw**d for d, c in powers})
        return costs

    def _piecewise(self, output: int, points: list[tuple[Fraction, Fraction]]) -> Terms:
        """A variable that may have the curve's value, and that is above lines under the curve.

        The lines are the curve's pieces, each moved to touch it within the output's limits.
        """
        letter, (low, high) = self.outputs[output], self._limits[output]
        slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(points)]
        if len(slopes) == 1:
            return {(letter,): slopes[0], (): points[0][1] - slopes[0] * points[0][0]}

        def cost(p: Fraction) -> Fraction:
            piece = sum(p > power for power, _ in points[1:-1])
            return points[piece][1] + slopes[piece] * (p - points[piece][0])

        inside = [p for p, _ in points if (low is None or low < p) and (high is None or p < high)]
        corners = [(p, cost(p)) for p in (low, *inside, high) if p is not None]
        label = f"{self.variables[letter // 4 - 1][0]} cost"
        value, steepest = self.variable(label), max(map(abs, slopes))
        scale = 1 / max(2 * steepest, Fraction(1))
        for k, slope in enumerate(slopes, 1):
            if (low is not None or slope >= slopes[0]) and (
                high is not None or slope <= slopes[-1]
            ):
                intercept = min(y - slope * p for p, y in corners)
                excess: Terms = {(value,): 1, (letter,): -slope}
                self.between(f"{label} line {k}", excess, intercept, None, scale)
        # A ceiling, so that the variable has a range: |p - corner| is under 1 + (p - corner)^2.
        ceiling: Terms = {(): max(y for _, y in corners)}
        if low is None or high is None:
            offset = total([{(letter,): 1, (): -corners[0][0]}])
            ceiling = total([ceiling, {(): steepest}, scaled(product(offset, offset), steepest)])
        self.add(f"{label} ceiling", "nonnegative", scaled(total([ceiling, {(value,): -1}]), scale))
        return {(value,): 1}
