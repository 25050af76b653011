"""Where the rows of a converted network came from, and results in the source's own terms."""

from dataclasses import dataclass

__all__ = ["Element", "Origin"]


@dataclass(frozen=True)
class Element:
    """Element ``index`` of the pandapower table ``kind`` is our 0-based ``row``."""

    kind: str
    index: int
    row: int


@dataclass(frozen=True)
class Origin:
    """The pandapower elements behind the rows of a network's bus, gen and branch tables.

    Buses joined by closed switches share a row. The converter's auxiliary buses have no element.
    """

    bus: tuple[Element, ...]
    gen: tuple[Element, ...]
    branch: tuple[Element, ...]
