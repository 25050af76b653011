"""A result in plain words and rounded numbers. Rounding never strengthens a claim."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from polyopf import wording
from polyopf.opf import OpfResult

ABSENT = "\N{EN DASH}"


@dataclass(frozen=True)
class Verdict:
    """The head of a report. `tone` is good, open or bad."""

    tone: str
    headline: str
    explanation: str


def counted(count: int, noun: str) -> str:
    """Such as "1 bus" or "1,354 buses"."""
    ending = "" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,} {noun}{ending}"


def number(value: float | None, decimals: int = 2) -> str:
    """A figure with thousands separators, or a dash for None."""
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
    """A lower bound on a cost, rounded down."""
    return amount(value, ROUND_FLOOR)


def upper_bound(value: float | None) -> str:
    """An upper bound on a maximum, rounded up."""
    return amount(value, ROUND_CEILING)


def percent(gap: float | None) -> str:
    """A relative gap in percent, rounded up, or a dash for None."""
    return ABSENT if gap is None else wording.percent(gap)


def gap(result: OpfResult) -> str:
    """A result's gap as its `message` gives it: in percent or, for a cost under 1, in its unit."""
    if result.gap is None or result.cost is None:
        return ABSENT
    return wording.distance(result.gap, result.cost, result.unit)


def verdict(result: OpfResult) -> Verdict:
    """What a result proves, in a headline and two sentences."""
    unit = result.unit
    verb = "generate" if result.options.objective == "loss" else "cost"
    found = f"It meets every limit and {verb}s {amount(result.cost)} {unit}."
    floor = f"{bound(result.lower_bound)} {unit}"
    proof = f"No dispatch that meets the limits can {verb} less than {floor}"
    side = "upper" if result.maximize else "lower"
    if not unit:
        found = f"It meets every limit, and its objective is {amount(result.cost)}."
        beyond = f"below {bound(result.lower_bound)}"
        if result.maximize:
            beyond = f"above {upper_bound(result.upper_bound)}"
        proof = f"No dispatch that meets the limits has an objective {beyond}"
    if result.cost is not None and result.gap is not None:
        text = f"{found} {proof}."
        if result.status != "optimal":
            return Verdict("open", "This dispatch is feasible, but not proven optimal", text)
        if wording.is_wide(result.gap):
            within = wording.within(result.gap, result.cost, unit)
            return Verdict("good", f"This dispatch is {within}", text)
        return Verdict("good", "This dispatch is globally optimal", text)
    if result.cost is not None:
        text = f"{found} There is no {side} bound for this network, so a better one may exist."
        return Verdict("open", "This dispatch is feasible, but not proven optimal", text)
    if result.status == "infeasible":
        text = "A checked certificate proves that the loads cannot be served within every limit."
        return Verdict("bad", "No feasible dispatch exists", text)
    if result.status == "bound_only":
        text = f"{proof}. None was found, and it is not known whether one exists."
        article = "an" if result.maximize else "a"
        return Verdict("open", f"There is {article} {side} bound, but no dispatch", text)
    text = "The solve found neither a dispatch nor a bound. That does not show that none exists."
    return Verdict("bad", "Nothing was proven", text)
