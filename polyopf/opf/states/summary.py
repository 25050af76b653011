"""The few figures of a result's periods and outages that the terminal and the report show."""

from dataclasses import dataclass

from polyopf.opf.binding import BindingLimit, costliest_first
from polyopf.opf.result import OpfResult


@dataclass(frozen=True)
class Period:
    """A period's `cost` per hour, the MW of each generator row, and the prices at its buses."""

    cost: float | None
    generation_mw: list[float]
    prices: list[float]


def periods(result: OpfResult) -> list[Period]:
    """Those of a result with periods and a dispatch; none of any other."""
    found = []
    for state in result.states if result.hours is not None else ():
        if state["outage"] is not None:
            break
        prices = [row["lam_p"] for row in state["bus"] if row["lam_p"] is not None]
        found.append(Period(state["cost"], [row["pg_mw"] for row in state["gen"]], prices))
    return found


def binding_outages(result: OpfResult) -> list[tuple[str, BindingLimit | None]]:
    """The name of each state after an outage that binds, with its costliest limit.

    A unit that cannot move is at its limit of P only because it was before, so those are left out.
    """
    found = []
    for number in result.security["binding"] if result.security else ():
        state = result.states[number]
        limits = costliest_first(state["binding"])
        others = [each for each in limits if each.entry["limit"] not in ("pmin", "pmax")]
        found.append((state["name"], next((x for x in others + limits if x.saving), None)))
    return found


def security(result: OpfResult) -> str | None:
    """How many outages a result's dispatch survives, and what that costs; None without any."""
    if result.security is None or result.cost is None:
        return None
    count = result.security["outages"]
    text = f"survives {count} outage{'s' * (count != 1)}"
    if not result.security["binding"] or (without := result.security["cost_without"]) is None:
        return text
    amount = f"{abs(result.cost - without):.7g} {result.unit}".rstrip()
    share = f" ({100 * abs(result.cost / without - 1):.3g}%)" if abs(without) >= 1 else ""
    return f"{text}, for {amount}{share} beside the best dispatch found without them"
