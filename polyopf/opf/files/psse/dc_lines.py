"""A two-terminal DC line with line-commutated converters, as a row of MATPOWER's `dcline`.

The file gives a schedule and no limits, so the limits are estimates around the schedule.
Direct voltages are in kV, currents in kA and impedances in ohms, so that powers are in MW.
"""

import math

from polyopf.opf.files.psse.records import Record
from polyopf.opf.files.psse.tables import Tables
from polyopf.opf.network.columns import Bus

# The range of the power, as shares of the schedule. These are the shares of MATPOWER's psse2mpc.
_MIN_POWER_SHARE = 0.85
_MAX_POWER_SHARE = 1.15
# In normal operation a commutation ends within 60 degrees, before the next one starts.
_COS_COMMUTATION_END = 0.5


def add_dc_line(tables: Tables, record: Record) -> None:
    """Add a line from the rectifier to the inverter, whose loss is exact at the schedule."""
    mode = record.code("MDC", 0, range(3))
    current, sent = _schedule(record, mode) if mode else (0.0, 0.0)
    received = sent - record.number("RDC", 0) * current**2
    rectifier, inverter = record.more
    from_bus = tables.bus_of(rectifier, "IP")
    to_bus = tables.bus_of(inverter, "IP")
    q_from = _reactive_limits(rectifier, sent, current)
    q_to = _reactive_limits(inverter, received, current)
    row = [from_bus[Bus.BUS_I], to_bus[Bus.BUS_I], min(mode, 1)]
    row += [sent, received, q_from[1], q_to[1], from_bus[Bus.VM], to_bus[Bus.VM]]
    row += [_MIN_POWER_SHARE * sent, _MAX_POWER_SHARE * sent, *q_from, *q_to]
    tables.dcline.append([*row, 0, 1 - received / sent if sent else 0])
    tables.names["dcline"].append(record.text("NAME"))
    if mode:
        tables.note(record, "a DC line's limits are estimated from its schedule and firing angles")


def _schedule(record: Record, mode: int) -> tuple[float, float]:
    """The scheduled current, and the power that enters the rectifier.

    `VSCHD` is the inverter's voltage plus `RCOMP` times the current. In mode 2 `SETVL` is the
    current in A. In mode 1 it is the power at the rectifier or, if negative, at the inverter.
    """
    setting = record.number("SETVL", 0)
    voltage = record.number("VSCHD", 0)
    resistance = record.number("RDC", 0)
    compounding = record.number("RCOMP", 0)
    if mode == 2:
        current = abs(setting) / 1000
    elif voltage <= 0:
        return 0.0, abs(setting)  # without a voltage, the current and the loss are not known
    else:
        # The power is (voltage + slope * current) * current at the end where it is set.
        slope = (resistance if setting > 0 else 0) - compounding
        discriminant = voltage**2 + 4 * slope * abs(setting)
        if discriminant < 0:
            raise record.error("no current gives the power SETVL at the voltage VSCHD")
        current = 2 * abs(setting) / (voltage + math.sqrt(discriminant))
    if voltage < compounding * current:
        raise record.error("VSCHD and RCOMP give the inverter a negative voltage")
    return current, (voltage + (resistance - compounding) * current) * current


def _reactive_limits(converter: Record, power: float, current: float) -> list[float]:
    """The lower and upper limit of the MVAr that a converter injects. It only ever absorbs.

    Its power factor is the mean of the cosines of the angles at which commutation starts and ends.
    It absorbs least at the lowest power and the smallest firing angle, where the overlap follows
    from the commutating reactance, and most at the largest angle with the longest overlap.
    """
    if not power:
        return [0.0, 0.0]
    reactance = max(converter.number("XC", 0) - converter.number("XCAP", 0), 0)
    commutation_drop = 3 / math.pi * converter.number("NB", 1) * reactance * current
    relative_drop = _MIN_POWER_SHARE * commutation_drop * current / power
    best_factor = math.cos(math.radians(converter.number("ANMN"))) / (1 + abs(relative_drop))
    worst_factor = (math.cos(math.radians(converter.number("ANMX"))) + _COS_COMMUTATION_END) / 2
    least = _MIN_POWER_SHARE * power * math.tan(math.acos(best_factor))
    most = power * math.tan(math.acos(worst_factor))
    return sorted([-abs(least), -abs(most)])
