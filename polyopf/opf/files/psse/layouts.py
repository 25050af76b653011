"""The sections of a ``.raw`` file, and the fields of their records as far as they are read."""

VERSIONS = range(30, 36)

SECTIONS = {
    "bus": "BUS",
    "load": "LOAD",
    "fixed shunt": "FIXED (BUS )?SHUNT",
    "generator": "GENERATOR",
    "branch": "(NON-?TRANSFORMER )?BRANCH",
    "switching device": "(SYSTEM )?SWITCHING DEVICE",
    "transformer": "TRANSFORMER DATA",
    "area": "AREA",
    "two-terminal DC line": "TWO.TERMINAL",
    "VSC DC line": "VSC|VOLTAGE SOURCE",
    "impedance correction": "(TRANSFORMER )?IMPEDANCE CORR",
    "multi-terminal DC line": "MULTI.TERMINAL",
    "multi-section line": "MULTI.SECTION",
    "zone": "ZONE",
    "inter-area transfer": "INTER.?AREA",
    "owner": "OWNER",
    "FACTS device": "FACTS",
    "switched shunt": "SWITCHED SHUNT",
    "GNE device": "GNE",
    "induction machine": "INDUCTION",
    "substation": "SUBSTATION",
}
"""In their order, with the words by which a comment at a section's end usually names it."""

OPTIONAL_SECTIONS = ("GNE device", "induction machine", "substation")
"""A file may end before any of these without its closing ``Q``."""

_TWELVE_RATINGS = " ".join(f"RATE{k}" for k in range(1, 13))

# A field that is marked with a version is there from that version on.
_FIELDS = {
    "case": "IC SBASE REV XFRRAT NXFRAT",
    "bus": "I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO",
    "load": "I ID STATUS AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP:34 DGENQ:34 DGENF:34",
    "fixed shunt": "I ID STATUS GL BL",
    "generator": "I ID PG QG QT QB VS IREG NREG:35 MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB "
    "BASLOD:35 O1 F1 O2 F2 O3 F3 O4 F4 WMOD WPF",
    "branch": "I J CKT R X B NAME:34 RATINGS GI BI GJ BJ ST",
    "switching device": "I J CKT X RATINGS STAT",
    "transformer": "I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT O1 F1 O2 F2 O3 F3 O4 F4 VECGRP "
    "ZCOD:34",
    "impedances": "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR",
    "winding": "WINDV NOMV ANG RATINGS COD CONT NOD:35 RMA RMI VMA VMI NTP TAB",
    "two-terminal DC line": "NAME MDC RDC SETVL VSCHD VCMOD RCOMP",
    "converter": "IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN STP IC ND:35 IF IT ID XCAP",
    "VSC DC line": "NAME MDC",
    "impedance correction": "I",
    "multi-terminal DC line": "NAME NCONV NDCBS NDCLN MDC",
    "FACTS device": "NAME I J MODE",
    "switched shunt": "I ID:35 MODSW ADJM:32 STAT:32 VSWHI VSWLO SWREG NREG:35 RMPCT RMIDNT BINIT",
    "GNE device": "NAME MODEL NTERM",
    "GNE status": "STATUS",
    "induction machine": "I ID STAT",
}
_BUS_FIELDS_30 = "I NAME BASKV IDE GL BL AREA ZONE VM VA"


def sections_of(version: int) -> list[str]:
    """The names of a version's sections, in the order in which a file has them."""
    names = list(SECTIONS)
    if version < 34:
        names.remove("switching device")
        names.remove("substation")
    if version == 30:
        names.remove("fixed shunt")  # they are fields of the bus
        names.remove("switched shunt")
        names.insert(names.index("impedance correction"), "switched shunt")
    return names


def layouts(version: int) -> dict[str, dict[str, int]]:
    """For each kind of line in a file of this version, the position of each field, from 0."""
    ratings = _TWELVE_RATINGS if version > 33 else "RATE1 RATE2 RATE3"
    found = {}
    for kind, fields in (_FIELDS | ({"bus": _BUS_FIELDS_30} if version == 30 else {})).items():
        marked = (field.partition(":") for field in fields.replace("RATINGS", ratings).split())
        names = [name for name, _, since in marked if version >= int(since or 0)]
        found[kind] = {name: position for position, name in enumerate(names)}
    return found
