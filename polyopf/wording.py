"""How near a result is to the optimum, in words. Rounding never strengthens a claim."""

from decimal import ROUND_CEILING, Context, Decimal

DEFAULT_GAP = 1e-4
"""The relative gap within which a point is called globally optimal."""

VERBOSE = 15
"""The logging level, between INFO and DEBUG, of the details that `--verbose` shows."""

_LEAST_PERCENT = Decimal("0.000001")
_TWO_DIGITS_UP = Context(2, ROUND_CEILING)


def is_wide(gap: float | None) -> bool:
    """Whether a gap is too wide for "globally optimal", whatever gap the user asked for."""
    return gap is not None and gap > DEFAULT_GAP


def percent(gap: float) -> str:
    """A relative gap as a percentage, rounded up to two digits and to at least 0.000001%."""
    share = max(Decimal(repr(float(gap))) * 100, _LEAST_PERCENT)
    return f"{_TWO_DIGITS_UP.normalize(share):,f}%"


def distance(gap: float, value: float, unit: str = "") -> str:
    """The most that is left to gain on a point's `value`, such as "31%".

    The gap of a value under 1 in size is not relative to it, so it is given in the value's `unit`.
    """
    if abs(value) >= 1:
        return percent(gap)
    return f"{float(_TWO_DIGITS_UP.plus(Decimal(repr(float(gap))))):g} {unit}".rstrip()


def within(gap: float, value: float, unit: str = "") -> str:
    """Such as "within 31% of the optimum"."""
    return f"within {distance(gap, value, unit)} of the optimum"
