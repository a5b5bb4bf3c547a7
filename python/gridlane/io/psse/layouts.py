"""The order of a RAW file's sections and the fields of their records, by version."""

import re

VERSIONS = range(23, 37)
LAST_WITH_ADJUSTMENTS = 27
"""Up to this version transformers are branch records, and a section of its own holds their controls."""

_RATES = "RATE1 RATE2 RATE3"
_TWELVE_RATES = _RATES + " -" * 9
_TAP_CONTROL = "RMA RMI VMA VMI NTP TAB CR CX"
_BLOCKS = " ".join(f"N{k} B{k}" for k in range(1, 9))
_BLOCKS_WITH_STATUS = " ".join(f"S{k} N{k} B{k}" for k in range(1, 9))
_MACHINE = "MBASE - - - - - STAT RMPCT PT PB" + " -" * 8
_VSC = "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX - PWF MAXQ MINQ REMOT"
_FACTS = "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX -"
_INDUCTION = "- BCODE MBASE RATEKV PCODE PSET - - - - - RA XA XM R1 X1 R2 X2 X3 E1 SE1 E2 SE2"

# Per kind of line: the first version of each layout, and its fields as far as they are read.
# OF is no field of the file: it counts the DC line or the substation that a line belongs to.
LAYOUTS = {
    "bus": {
        23: "I IDE PL QL GL BL AREA VM VA NAME BASKV ZONE",
        24: "I NAME BASKV IDE GL BL AREA ZONE VM VA OWNER",
        31: "I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO",
    },
    "load": {
        23: "I ID STAT - - PL QL IP IQ YP YQ",
        34: "I ID STAT - - PL QL IP IQ YP YQ - - - DGENP DGENQ DGENF",
    },
    "fixed shunt": {23: "I ID STAT GL BL"},
    "voltage droop": {23: "NAME STAT"},
    "generator": {
        23: f"I ID PG QG QT QB VS IREG {_MACHINE} WMOD WPF",
        34: f"I ID PG QG QT QB VS IREG {_MACHINE} WMOD WPF NREG",
        35: f"I ID PG QG QT QB VS IREG NREG {_MACHINE} - WMOD WPF DROOPNAME NAME",
    },
    "rating set": {23: f"NAME - {_RATES}"},
    "branch": {
        23: f"I J ID R X B {_RATES} RATIO ANGLE GI BI GJ BJ STAT",
        28: f"I J ID R X B {_RATES} GI BI GJ BJ STAT",
        34: f"I J ID R X B NAME {_TWELVE_RATES} GI BI GJ BJ STAT",
        36: f"I J ID R X B NAME {_TWELVE_RATES} GI BI GJ BJ STAT BP MET",
    },
    "adjustment": {23: "I J ID CONT RMA RMI VMA VMI STEP TAB STAT CR CX"},
    "switching device": {
        23: f"I J ID X {_TWELVE_RATES} STAT - - - NAME",
        36: "I J ID X RSETNAM STAT - - - NAME",
    },
    "transformer": {23: "I J K ID CW CZ CM MAG1 MAG2 - NAME STAT - - - - - - - - - ZCOD"},
    "impedances": {23: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "winding": {
        23: f"WINDV NOMV ANG {_RATES} COD CONT {_TAP_CONTROL}",
        34: f"WINDV NOMV ANG {_TWELVE_RATES} COD CONT {_TAP_CONTROL} - NREG",
        35: f"WINDV NOMV ANG {_TWELVE_RATES} COD CONT NREG {_TAP_CONTROL}",
    },
    "two-terminal DC": {23: "NAME MDC RDC SETVL VSCHD - RCOMP"},
    "converter": {
        23: "IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN - - - - - XCAP",
        35: "IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN - - - - - - XCAP",
    },
    "VSC DC": {23: "NAME MDC RDC"},
    "VSC converter": {23: f"{_VSC} RMPCT NREG", 35: f"{_VSC} NREG RMPCT"},
    "multi-terminal DC": {23: "NAME NCONV NDCBS NDCLN MDC VCONV - VCONVN"},
    "DC converter": {23: "OF IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN - SETVL - - CNVCOD"},
    "DC bus": {23: "OF IDC IB - - - IDC2 RGRND"},
    "DC link": {23: "OF IDC JDC - RDC", 31: "OF IDC JDC - - RDC"},
    "multi-section line": {
        23: "I J ID " + " ".join(f"DUM{k}" for k in range(1, 10)),
        31: "I J ID - " + " ".join(f"DUM{k}" for k in range(1, 10)),
    },
    "FACTS device": {
        23: f"{_FACTS} - SET1 SET2",
        30: f"{_FACTS} RMPCT - SET1 SET2 - REMOT - NREG",
        35: f"{_FACTS} RMPCT - SET1 SET2 - REMOT NREG",
    },
    "switched shunt": {
        23: f"I MODSW VSWHI VSWLO SWREM BINIT {_BLOCKS}",
        28: f"I MODSW VSWHI VSWLO SWREM RMIDNT BINIT {_BLOCKS}",
        30: f"I MODSW VSWHI VSWLO SWREM - RMIDNT BINIT {_BLOCKS}",
        32: f"I MODSW ADJM STAT VSWHI VSWLO SWREM - RMIDNT BINIT {_BLOCKS} NREG",
        35: f"I ID MODSW ADJM STAT VSWHI VSWLO SWREM NREG - RMIDNT BINIT {_BLOCKS_WITH_STATUS}",
        36: f"I ID MODSW ADJM STAT VSWHI VSWLO SWREM NREG - RMIDNT BINIT NAME {_BLOCKS_WITH_STATUS}",
    },
    "induction machine": {
        23: f"I ID STAT - - - - - {_INDUCTION}",
        36: f"I ID STAT - - - - - NAME {_INDUCTION}",
    },
    "GNE status": {23: "STAT"},
    "node": {23: "OF NI NAME I STAT"},
    "switch": {23: "OF NI NJ ID NAME - STAT"},
    "terminal": {23: "OF I NI TYPE J K ID"},
    "coupler": {23: "I J X ID NAME"},  # a substation's closed switch between two buses
}
FURTHER_LINES = {
    "transformer": ("impedances", "winding 1", "winding 2", "winding 3"),
    "two-terminal DC": ("converter 1", "converter 2"),
    "VSC DC": ("VSC converter 1", "VSC converter 2"),
}
"""The lines that follow the first of a record."""
LISTS = {
    "multi-terminal DC": ("DC converter", "DC bus", "DC link"),
    "substation": ("node", "switch", "terminal"),
}
"""The lists that follow the first line of a record."""

# How the comments between sections name them. The first that fits counts.
_WORDS = {
    "bus": "BUS",
    "load type": "LOAD TYPE",
    "load": "LOAD",
    "fixed shunt": "FIXED",
    "voltage droop": "VOLTAGE DROOP",
    "generator": "GENERATOR",
    "rating set": "SWITCHING DEVICE RATING",
    "branch": "(NON.?TRANSFORMER )?BRANCH",
    "switching device": "(SYSTEM )?SWITCHING DEVICE",
    "adjustment": "TRANSFORMER ADJ",
    "impedance correction": r"(TRANSFORMER )?IMPED\w+ CORR",
    "transformer": "TRANSFORMER",
    "area": "AREA",
    "two-terminal DC": "TWO.TERM",
    "VSC DC": "VSC|VOLTAGE SOURCE",
    "multi-terminal DC": "MULTI.?TERM",
    "multi-section line": "MULTI.?SECTION",
    "zone": "ZONE",
    "transfer": "INTER.?AREA",
    "owner": "OWNER",
    "FACTS device": "FACTS",
    "switched shunt": "SWITCHED SHUNT",
    "GNE device": "GNE",
    "induction machine": "INDUCTION",
    "interface element": "INTERFACE ELEM",
    "interface": "INTERFACE",
    "substation": "SUBSTATION DATA",
}
_NAMED = re.compile("|".join(f"(?P<s{k}>{words})" for k, words in enumerate(_WORDS.values())))


def layout(kind: str, version: int) -> list[str]:
    layouts = LAYOUTS.get(kind.rstrip(" 123"), {0: ""})
    return layouts[max(first for first in layouts if first <= version)].split()


def section_order(version: int) -> list[str]:
    def since(first: int, *sections: str) -> tuple[str, ...]:
        return sections * (version >= first)

    return [
        *("bus", *since(24, "load"), *since(31, "fixed shunt"), *since(36, "voltage droop")),
        *("generator", *since(36, "rating set"), "branch", *since(34, "switching device")),
        "transformer" if version > LAST_WITH_ADJUSTMENTS else "adjustment",
        *("area", "two-terminal DC", *since(29, "VSC DC"), *["switched shunt"] * (version < 31)),
        *("impedance correction", "multi-terminal DC", "multi-section line", "zone", "transfer", "owner"),
        *("FACTS device", *since(31, "switched shunt"), *since(32, "GNE device")),
        *(*since(33, "induction machine"), *since(36, "load type", "interface", "interface element")),
        *since(34, "substation"),
    ]


def named_section(comment: str, after: str) -> str | None:
    """The section that a comment names after the words BEGIN or END OF."""
    found = _NAMED.match(comment.upper().partition(after)[2].lstrip())
    return list(_WORDS)[int(found.lastgroup[1:])] if found and found.lastgroup else None
