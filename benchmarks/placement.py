"""Placement on large networks, with units of 5 MW.

python benchmarks/placement.py

Times are processor times of one thread. The lowest voltage is that of a new power flow of the result.
"""

import time
import warnings

import gridlane as gl


def timed(function, *arguments, repeats, **options):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function(*arguments, **options)
        times.append(time.process_time() - start)
    return result, min(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gl.InputWarning)
    print(
        "| Case | Target | Rule | Units | Lowest before | After | End | s | In flat-start flows | Mismatch |"
    )
    print("|---" * 10 + "|")
    for name, target in (("case2383wp", 0.92), ("case3120sp", 0.95), ("case9241pegase", 0.9)):
        net = gl.load(name)
        for rule in ("tangent", "trial"):
            _, flow = timed(gl.power_flow, net, start="flat", repeats=20)
            placed, seconds = timed(
                gl.place_generation, net, unit_mw=5, vm_min_pu=target, rule=rule, threads=1, repeats=2
            )
            after = gl.power_flow(placed.network)
            print(
                f"| {name} | {target} | {rule} | {len(placed.buses)} | {placed.before.min_vm_pu:.4f} "
                f"| {after.vm_pu.min():.4f} | {placed.end.name} | {seconds:.2f} | {seconds / flow:,.0f} "
                f"| {after.mismatch_pu:.0e} |"
            )
