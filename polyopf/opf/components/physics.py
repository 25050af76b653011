"""The equations of a branch and of a shunt. They run on stacks of polynomials, and on SymPy."""

from typing import Any


def branch_currents(
    near: Any, far: Any, series_current: Any, half_charging: Any
) -> tuple[Any, Any]:
    """The currents into a pi circuit at its two ends, whose voltages are `near` and `far`.

    `series_current` flows from the first to the second, and `half_charging` is the admittance to
    ground at each. A branch's ideal transformer N:1 comes before it: `near` is `V_f / N`, and the
    transformer passes the power unchanged.
    """
    return near * half_charging + series_current, far * half_charging - series_current


def series_current(near: Any, far: Any, admittance: Any) -> Any:
    """The current through a pi circuit's series admittance."""
    return (near - far) * admittance


def power(voltage: Any, current: Any) -> Any:
    """The complex power `V conj(I)`."""
    return voltage * (current.conj() if hasattr(current, "conj") else current.conjugate())
