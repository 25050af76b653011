"""What can move in a ``.raw`` file: the windings that have control, and the switched shunts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate, groupby

from polyopf.errors import InputError
from polyopf.opf.files.psse.records import Record
from polyopf.opf.network.devices import MOST_POSITIONS, Device, Hold, freeing_places

_BLOCKS = 8
# Sums of blocks that agree to this many decimals of an MVAr are one position.
_DECIMALS = 9


def holds(devices: Sequence[Device]) -> tuple[Hold, ...]:
    """What the model holds still unless it is controlled: each shunt, and each transformer."""
    movable = {each.place for each in devices if not each.obstacle}
    found = []
    for _, group in groupby(devices, key=_element):
        own = list(group)
        what = "the" if own[0].setting == "bs" else "the tap or phase shift of"
        found.append(
            Hold(f"{what} {own[0].table} {{}}", own[0].index, freeing_places(own, movable))
        )
    return tuple(found)


def _element(device: Device) -> tuple:
    return device.table, device.index


def winding_device(winding: Record, number: int, row: int, name: str, ratio: float) -> Device:
    """The control of a transformer's winding of this `number`, which is the branch `row`.

    `ratio` is the present one, in the unit of its `WINDV`.
    """
    code = abs(winding.number("COD", 0))
    is_shifter = code in (3, 5)
    column = f"{'ANG' if is_shifter else 'WINDV'}{number}"
    given = winding.number("ANG", 0) if is_shifter else ratio
    device = Device("shift" if is_shifter else "tap", row, "transformer", name, column, given)

    def completed() -> Device:
        if code not in (1, 2, 3):
            raise InputError(f"a control of COD {code:g} is not modelled")
        if winding.number("TAB", 0):
            raise InputError("its impedance changes with its position (TAB)")
        low = winding.number("RMI", None if is_shifter else 0.9)
        high = winding.number("RMA", None if is_shifter else 1.1)
        if not low < high:
            raise InputError("its RMI is not under its RMA")
        if is_shifter:
            if high - low > 360:
                raise InputError("its range is more than a whole turn")
            return replace(device, positions=(low, high), changes=(low - given, high - given))
        if not 0 < low / given < 2 or high / given < 0.5:
            raise InputError("its RMI and RMA are not ratios in the unit of its WINDV")
        steps = winding.code("NTP", 33, range(2, 10_000))
        changes = low / given, high / given
        return replace(device, positions=(low, high), changes=changes, steps=steps)

    return _or_obstacle(device, completed)


def shunt_device(record: Record, row: int, name: str) -> Device:
    """A switched shunt that is not locked, at the bus of this `row`. Its positions are MVAr."""
    given = record.number("BINIT", 0)
    device = Device("bs", row, "switched shunt at bus", name, "BINIT", given)

    def completed() -> Device:
        blocks = _blocks(record)
        is_continuous = record.number("MODSW", 1) == 2
        if is_continuous or not record.number("ADJM", 0):
            # Reactors are switched on in their order, and so are capacitors; never both at once.
            reactors = accumulate(size for size in blocks if size < 0)
            totals = {0.0, *reactors, *accumulate(size for size in blocks if size > 0)}
        else:
            totals = {0.0}
            for size in blocks:
                totals |= {round(total + size, _DECIMALS) for total in totals}
                if len(totals) > MOST_POSITIONS:
                    raise InputError(f"its blocks give more than {MOST_POSITIONS} positions")
        positions = sorted({round(total, _DECIMALS) for total in totals})
        if len(positions) < 2:
            raise InputError("it has no blocks")
        steps = None if is_continuous else len(positions)
        positions = [positions[0], positions[-1]] if is_continuous else positions
        changes = tuple(each - given for each in positions)
        return replace(device, positions=tuple(positions), changes=changes, steps=steps)

    return _or_obstacle(device, completed)


def _blocks(record: Record) -> list[float]:
    """The MVAr of each step, in order. From version 35 on, with its IDs, a block has a status."""
    width = 3 if "ID" in record.layout else 2
    first = record.layout["BINIT"] + 1
    sizes: list[float] = []
    for start in range(first, first + _BLOCKS * width, width):
        count = record.code(start + width - 2, 0, range(MOST_POSITIONS // _BLOCKS))
        size = record.number(start + width - 1, 0)
        if not (count and size):
            break
        if width == 2 or record.code(start, 1):
            sizes += [size] * count
    return sizes


def _or_obstacle(device: Device, completed: Callable[[], Device]) -> Device:
    """A fault in a control's data matters only to a solve that would move it."""
    try:
        return completed()
    except InputError as error:
        return replace(device, obstacle=str(error))
