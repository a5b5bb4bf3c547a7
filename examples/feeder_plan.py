"""Plan the primary feeders of a small town, then check the network that results."""

import gridlane as gl

area = gl.load_area("example")
plan = gl.plan_feeders(area, seed=0)
print(plan)

print("\nThe five best candidates")
columns = ["route", "conductor", "cost", "loss_p99_kw", "loading", "super_efficiency"]
print(plan.tables()["candidates"].nlargest(5, "super_efficiency")[columns].round(3).to_string())

best = plan.feeders.super_efficiency.idxmax()
print(f"\nHow often each switch state of candidate {best} loses least, by DG penetration")
sweep = plan.dg_sweep[plan.dg_sweep.candidate == best]
print(sweep.pivot_table("frequency", index=["state", "arrangement"], columns="dg_penetration").to_string())

print("\nAt peak demand")
print(gl.power_flow(plan.network))
plan.plot().savefig("feeder_plan.png", dpi=150)
