"""The 0-based columns of MATPOWER's tables, and of the tables that gridlane adds to them."""

BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
PQ, PV, REF, ISOLATED = 1, 2, 3, 4

GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)

F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = range(13)

COST_MODEL, STARTUP, SHUTDOWN, NCOST, COST = range(5)
PW_LINEAR, POLYNOMIAL = 1, 2

DC_F_BUS, DC_T_BUS, DC_STATUS, DC_PF, DC_PT, DC_QF, DC_QT, DC_VF, DC_VT = range(9)
DC_QMINF, DC_QMAXF, DC_QMINT, DC_QMAXT, DC_LOSS0, DC_LOSS1 = range(11, 17)

CURRENT_P, CURRENT_Q, ADMITTANCE_P, ADMITTANCE_Q = range(4)  # load_shares
REGULATED_BUS, REACTIVE_WEIGHT = range(2)  # regulation
G_FROM, B_FROM, G_TO, B_TO = range(4)  # branch_shunts
CURRENT_SHARE, ADMITTANCE_SHARE = range(2)  # reactive_shares

CONTROL, HELD_BUS, BAND_LOW, BAND_HIGH, SETTING_MIN, SETTING_MAX, POSITIONS = range(7)  # branch_controls
DIRECTION, DROP_R, DROP_X, TABLE, AT_TO_END, SHUNTS_INSIDE = range(7, 13)
ON_VOLTAGE, ON_MVAR, ON_MW = 1, 2, 3  # the values of CONTROL
TABLE_NUMBER, TABLE_SETTING, FACTOR_REAL, FACTOR_IMAGINARY = range(4)  # impedance_tables
SHUNT_BUS = 0  # switched_shunts, whose next three columns are those of branch_controls
CONTINUOUS, PRESENT_MVAR, MW_PER_MVAR, LEVEL_COUNT, LEVELS = range(4, 9)
DEVICE_BUS, DEVICE_KIND, DEVICE_P, DEVICE_Q, DEVICE_INEXACT = range(5)  # bus_devices
LOAD, FIXED_SHUNT, LOCKED_SHUNT, MOVING_SHUNT = 1, 2, 3, 4  # the values of DEVICE_KIND
AREA_NUMBER, AREA_EXPORT = range(2)  # area_schedules

DC_LINES = "twotermdc", "ntermdc", "vscdc", "dcline", "hvdc"  # in gen_origins, the ends of a DC line
DEVICES = *DC_LINES, "facts", "indmach", "svc", "ssc"  # in gen_origins, rows that are no machines
NEVER_SLACK, FIXED_INJECTION = 1, 2  # the values of gen_roles
UNLIMITED = -1  # a value of opf_ratings
