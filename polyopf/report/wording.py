"""A result in plain words and rounded numbers. Rounding never strengthens a claim."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from polyopf.model.tolerances import GAP_FLOOR
from polyopf.opf import OpfResult

ABSENT = "\N{EN DASH}"


@dataclass(frozen=True)
class Verdict:
    """`tone` is good, open or bad."""

    tone: str
    headline: str
    explanation: str


def cost_unit(result: OpfResult) -> str:
    return "MW" if result.options.objective == "loss" else "$/h"


def price_unit(result: OpfResult) -> str:
    return "MW/MW" if result.options.objective == "loss" else "$/MWh"


def number(value: float | None, decimals: int = 2) -> str:
    return ABSENT if value is None else f"{value:z,.{decimals}f}"


def brief(value: float | None) -> str:
    """Three digits, for figures of any size."""
    if value is None:
        return ABSENT
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def amount(value: float | None, rounding: str = ROUND_HALF_EVEN) -> str:
    """A cost, with six digits or two decimals, whichever is more."""
    if value is None:
        return ABSENT
    exact = Decimal(value)
    if abs(value) >= 1e15:
        return f"{Context(6, rounding).plus(exact):e}"
    decimals = min(max(5 - exact.adjusted(), 2), 6)
    return f"{exact.quantize(Decimal(10) ** -decimals, rounding):z,f}"


def bound(value: float | None) -> str:
    return amount(value, ROUND_FLOOR)


def percent(gap: float | None) -> str:
    """A gap, rounded up to two digits and to at least a millionth of a percent."""
    if gap is None:
        return ABSENT
    share = max(Decimal(repr(float(gap))) * 100, Decimal("0.000001"))
    return f"{Context(2, ROUND_CEILING).normalize(share):,f}%"


def verdict(result: OpfResult) -> Verdict:
    unit, losses = cost_unit(result), result.options.objective == "loss"
    cost, floor = f"{amount(result.cost)} {unit}", f"{bound(result.lower_bound)} {unit}"
    takes, take = ("generates", "generate") if losses else ("costs", "cost")
    found = f"It meets every limit and {takes} {cost}."
    proof = f"No dispatch that meets the limits can {take} less than {floor}"
    if result.cost is not None and result.lower_bound is not None:
        room = (
            percent(result.gap)
            if abs(result.cost) >= GAP_FLOOR
            else f"{amount(result.cost - result.lower_bound, ROUND_CEILING)} {unit}"
        )
        text = f"{found} {proof}, so at most {room} is left to gain."
        if result.status == "optimal":
            return Verdict("good", "This dispatch is globally optimal", text)
        return Verdict("open", "This dispatch is feasible, but not proven optimal", text)
    if result.cost is not None:
        text = f"{found} There is no lower bound for this network, so a better one may exist."
        return Verdict("open", "This dispatch is feasible, but not proven optimal", text)
    if result.status == "infeasible":
        text = "A checked certificate proves that the loads cannot be served within every limit."
        return Verdict("bad", "No feasible dispatch exists", text)
    if result.lower_bound is not None:
        text = f"{proof}. None was found, and it is not known whether one exists."
        return Verdict("open", "There is a lower bound, but no dispatch", text)
    text = "The solve found neither a dispatch nor a bound. That does not show that none exists."
    return Verdict("bad", "Nothing was proven", text)
