"""Random rows of a batch, and the network that one of them stands for."""

import numpy as np

from networks import edited, parts

_COLUMNS = {
    "load_p_mw": ("bus", 2),
    "load_q_mvar": ("bus", 3),
    "gen_p_mw": ("gen", 1),
    "gen_q_mvar": ("gen", 2),
    "gen_vm_pu": ("gen", 5),
    "gen_in_service": ("gen", 7),
    "branch_in_service": ("branch", 10),
}


def own_values(net, name):
    table, column = _COLUMNS[name]
    return getattr(net, table)[:, column]


def with_spares(net, seed):
    """With two branches open that split nothing, and a unit off."""
    for branch in np.random.default_rng(seed).permutation(len(net.branch)):
        opened = edited(net, "branch", branch, 10, 0)
        if parts(opened)[0] == 1 and (~opened.branch_in_service).sum() <= 2:
            net = opened
    return edited(net, "gen", 2, 7, 0)


def random_rows(net, count, seed):
    """Every input varies. Most rows switch a branch or a unit, and what is off comes on in a third."""
    rng, rows = np.random.default_rng(seed), {}
    for name in _COLUMNS:
        own = own_values(net, name)
        draws = rng.random((count, len(own)))
        if name.endswith("in_service"):
            rows[name] = np.where(own > 0, draws > 0.7 / len(own), draws < 0.35)
        else:
            rows[name] = own * (1 + (0.02 if name == "gen_vm_pu" else 0.5) * (draws - 0.5))
    return rows


def edited_row(net, rows, row):
    tables = {"bus": net.bus.copy(), "gen": net.gen.copy(), "branch": net.branch.copy()}
    for name, values in rows.items():
        table, column = _COLUMNS[name]
        tables[table][:, column] = values[row % len(values)]
    return net.replace(**tables)
