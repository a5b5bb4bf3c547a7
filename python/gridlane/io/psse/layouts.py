"""The order of a RAW file's sections and the fields of their records, by version."""

import re

VERSIONS = range(23, 37)
LAST_WITH_ADJUSTMENTS = 27
"""Up to this version transformers are branch records, and a section of its own holds their controls."""

SOLVER_SETTINGS = ("ACTAPS", "AREAIN", "DCTAPS", "PHSHFT", "SWSHNT", "VARLIM")

_RATES = "RATE1 RATE2 RATE3"
_TWELVE_RATES = " ".join(f"RATE{k}" for k in range(1, 13))
_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
_TAP_CONTROL = "RMA RMI VMA VMI NTP TAB CR CX CNXA"
_BLOCKS = " ".join(f"N{k} B{k}" for k in range(1, 9))
_BLOCKS_WITH_STATUS = " ".join(f"S{k} N{k} B{k}" for k in range(1, 9))
_LOAD = "I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER"
_MACHINE = "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_LINE = f"I J ID R X B NAME {_TWELVE_RATES} GI BI GJ BJ STAT"
_BRIDGE = "IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN"
_VSC = "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ REMOT"
_FACTS = "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX LINX"
_SWITCHED = "MODSW ADJM STAT VSWHI VSWLO SWREM"
_INDUCTION = (
    "TC BCODE MBASE RATEKV PCODE PSET HCONST ACONST BCONST DCONST ECONST "
    "RA XA XM R1 X1 R2 X2 X3 E1 SE1 E2 SE2 IA1 IA2 XAMULT"
)
DUMMY_BUSES = " ".join(f"DUM{k}" for k in range(1, 10))

# Per kind of line: the first version of each layout, and its fields.
# In a list, OF is no field of the file: it counts the DC line or the substation that a line belongs to.
LAYOUTS = {
    "bus": {
        23: "I IDE PL QL GL BL AREA VM VA NAME BASKV ZONE",
        24: "I NAME BASKV IDE GL BL AREA ZONE VM VA OWNER",
        31: "I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO EVHI EVLO",
    },
    "load": {
        23: _LOAD,
        31: f"{_LOAD} SCALE INTRPT",
        34: f"{_LOAD} SCALE INTRPT DGENP DGENQ DGENF LOADTYPE",
        36: f"{_LOAD} SCALE INTRPT DGENP DGENQ DGENF LOADTYPE NAME",
    },
    "fixed shunt": {23: "I ID STAT GL BL", 36: "I ID STAT GL BL NAME"},
    "voltage droop": {23: "NAME STAT"},
    "generator": {
        23: f"I ID PG QG QT QB VS IREG {_MACHINE} {_OWNERS} WMOD WPF",
        34: f"I ID PG QG QT QB VS IREG {_MACHINE} {_OWNERS} WMOD WPF NREG",
        35: f"I ID PG QG QT QB VS IREG NREG {_MACHINE} BASLOD {_OWNERS} WMOD WPF",
        36: f"I ID PG QG QT QB VS IREG NREG {_MACHINE} BASLOD {_OWNERS} WMOD WPF DROOPNAME NAME",
    },
    "rating set": {23: f"NAME - {_RATES}"},
    "branch": {
        23: f"I J ID R X B {_RATES} RATIO ANGLE GI BI GJ BJ STAT LEN {_OWNERS}",
        28: f"I J ID R X B {_RATES} GI BI GJ BJ STAT LEN {_OWNERS}",
        31: f"I J ID R X B {_RATES} GI BI GJ BJ STAT MET LEN {_OWNERS}",
        34: f"{_LINE} MET LEN {_OWNERS}",
        36: f"{_LINE} BP MET LEN {_OWNERS}",
    },
    "adjustment": {23: "I J ID CONT RMA RMI VMA VMI STEP TAB STAT CR CX"},
    "switching device": {
        23: f"I J ID X {_TWELVE_RATES} STAT NSTAT MET STYPE NAME",
        36: "I J ID X RSETNAM STAT NSTAT MET STYPE NAME",
    },
    "transformer": {
        23: f"I J K ID CW CZ CM MAG1 MAG2 NMET NAME STAT {_OWNERS} VECGRP",
        34: f"I J K ID CW CZ CM MAG1 MAG2 NMET NAME STAT {_OWNERS} VECGRP ZCOD",
    },
    "impedances": {23: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "winding": {
        23: f"WINDV NOMV ANG {_RATES} COD CONT {_TAP_CONTROL}",
        34: f"WINDV NOMV ANG {_TWELVE_RATES} COD CONT {_TAP_CONTROL} NREG",
        35: f"WINDV NOMV ANG {_TWELVE_RATES} COD CONT NREG {_TAP_CONTROL}",
    },
    "area": {23: "I ISW PDES PTOL NAME"},
    "two-terminal DC": {23: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP DELTI MET DCVMIN CCCITMX CCCACC"},
    "converter": {
        23: f"{_BRIDGE} STP IC IF IT ID XCAP",
        34: f"{_BRIDGE} STP IC IF IT ID XCAP ND",
        35: f"{_BRIDGE} STP IC ND IF IT ID XCAP",
    },
    "VSC DC": {23: f"NAME MDC RDC {_OWNERS}"},
    "VSC converter": {23: f"{_VSC} RMPCT", 34: f"{_VSC} RMPCT NREG", 35: f"{_VSC} NREG RMPCT"},
    "multi-terminal DC": {23: "NAME NCONV NDCBS NDCLN MDC VCONV VCMOD VCONVN"},
    "DC converter": {23: f"OF {_BRIDGE} TSTP SETVL DCPF MARG CNVCOD"},
    "DC bus": {23: "OF IDC IB AREA ZONE DCNAME IDC2 RGRND OWNER"},
    "DC link": {23: "OF IDC JDC DCCKT RDC LDC", 31: "OF IDC JDC DCCKT MET RDC LDC"},
    "multi-section line": {23: f"I J ID {DUMMY_BUSES}", 31: f"I J ID MET {DUMMY_BUSES}"},
    "zone": {23: "I NAME"},
    "transfer": {23: "ARFROM ARTO TRID PTRAN"},
    "owner": {23: "I NAME"},
    "FACTS device": {
        23: f"{_FACTS} OWNER SET1 SET2 VSREF",
        30: f"{_FACTS} RMPCT OWNER SET1 SET2 VSREF REMOT MNAME",
        34: f"{_FACTS} RMPCT OWNER SET1 SET2 VSREF REMOT MNAME NREG",
        35: f"{_FACTS} RMPCT OWNER SET1 SET2 VSREF REMOT NREG MNAME",
    },
    "switched shunt": {
        23: f"I MODSW VSWHI VSWLO SWREM BINIT {_BLOCKS}",
        28: f"I MODSW VSWHI VSWLO SWREM RMIDNT BINIT {_BLOCKS}",
        30: f"I MODSW VSWHI VSWLO SWREM RMPCT RMIDNT BINIT {_BLOCKS}",
        32: f"I {_SWITCHED} RMPCT RMIDNT BINIT {_BLOCKS}",
        34: f"I {_SWITCHED} RMPCT RMIDNT BINIT {_BLOCKS} NREG",
        35: f"I ID {_SWITCHED} NREG RMPCT RMIDNT BINIT {_BLOCKS_WITH_STATUS}",
        36: f"I ID {_SWITCHED} NREG RMPCT RMIDNT BINIT NAME {_BLOCKS_WITH_STATUS}",
    },
    "induction machine": {
        23: f"I ID STAT SC DC AREA ZONE OWNER {_INDUCTION}",
        36: f"I ID STAT SC DC AREA ZONE OWNER NAME {_INDUCTION}",
    },
    "GNE status": {23: "STAT"},
    "substation": {23: "OF NAME LATI LONG SRG"},
    "node": {23: "OF NI NAME I STAT VM VA"},
    "switch": {
        23: f"OF NI NJ ID NAME TYPE STAT NSTAT X {_RATES}",
        36: "OF NI NJ ID NAME TYPE STAT NSTAT X RSETNAM",
    },
    "terminal": {23: "OF I NI TYPE J K ID"},
    "coupler": {23: "I J X ID NAME"},  # a substation's closed switch between two buses
}
_DEFAULTS = {
    "0": "BASKV VA PL QL IP IQ YP YQ INTRPT DGENP DGENQ DGENF GL BL PG QG IREG NREG ZR RT XT BASLOD WMOD "
    f"R X B {_TWELVE_RATES} GI BI GJ BJ LEN O2 O3 O4 K MAG1 MAG2 ZCOD R1-2 X1-2 R2-3 X2-3 R3-1 X3-1 ANSTAR "
    "NOMV ANG COD CONT TAB CR CX CNXA ISW PDES ND ADJM SWREM BINIT REMOT",
    "1": "IDE VM STAT SCALE VS ZX GTAP F1 F2 F3 F4 WPF MET NSTAT CW CZ CM VMSTAR MODSW VSWHI VSWLO",
    "'1'": "ID",
    "''": "NAME VECGRP RMIDNT MNAME LOADTYPE",
    **{"1.1": "NVHI EVHI VMA", "0.9": "NVLO EVLO VMI", "9999": "QT PT", "-9999": "QB PB"},
    **{"100": "RMPCT", "2": "NMET", "33": "NTP", "10": "PTOL"},
}
DEFAULTS = {name: text for text, names in _DEFAULTS.items() for name in names.split()}
"""What a writer puts into a field that is left out. Those that depend on other fields stay blank."""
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
