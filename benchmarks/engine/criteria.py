"""What a planner's criteria cost in hours times outages, against the same study with the default ones.

python benchmarks/engine/criteria.py [CASE ...]
"""

import sys
from functools import partial

import numpy as np
from oracle import Timed, daily_profile, duration, load, print_table, race, some_outages

import gridlane as gl
from gridlane._study.criteria import Interface

HOURS, OUTAGES = 48, 200


def criteria_sets(net: gl.Network) -> dict[str, gl.Criteria]:
    rng = np.random.default_rng(0)
    members = rng.choice(len(net.branch), (5, 8), replace=False).tolist()
    interfaces = tuple(
        Interface(f"I{k}", tuple(rows), (False,) * 8, (500.0,)) for k, rows in enumerate(members)
    )
    return {
        "Rating B, deviations and 5 interfaces": gl.Criteria(
            "B",
            max_drop_pu=0.05,
            max_rise_pu=0.05,
            min_change_pu=0.005,
            min_change_loading=0.01,
            interfaces=interfaces,
        ),
        "Half monitored": gl.Criteria(
            buses=rng.random(len(net.bus)) < 0.5, branches=rng.random(len(net.branch)) < 0.5
        ),
        "Strict: 50 % and 0.002 p.u.": gl.Criteria(max_loading=0.5, max_drop_pu=0.002, max_rise_pu=0.002),
    }


def compared(name: str) -> list[list[object]]:
    net = load(name)
    study = partial(
        gl.contingency_batch, net, **daily_profile(net, HOURS), branches=some_outages(net, OUTAGES), threads=1
    )
    chosen = {"Default": None, **criteria_sets(net)}
    jobs = {
        words: Timed(partial(study, criteria=criteria), lambda hours: hours)
        for words, criteria in chosen.items()
    }
    race(*jobs.values(), rounds=7)
    return [
        [
            name,
            words,
            duration(job.seconds),
            f"{job.seconds / jobs['Default'].seconds:.2f}",
            f"{job.answer.new_violations.sum():,}",
            f"{np.nanmax(job.answer.mismatch_pu[job.answer.converged]):.1e}",
        ]
        for words, job in jobs.items()
    ]


if __name__ == "__main__":
    rows = [row for name in sys.argv[1:] or ("case118", "case1354pegase") for row in compared(name)]
    print_table(
        f"{HOURS} hours times {OUTAGES} outages",
        ["Case", "Criteria", "Time", "Ratio", "New violations", "Mismatch"],
        rows,
    )
