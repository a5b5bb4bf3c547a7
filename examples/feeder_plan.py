"""Plan the primary feeders of a small town, then check the network that results."""

import gridlane as gl

area = gl.load_area("example")
plan = gl.plan_feeders(area, seed=0)
print(plan)

print("\nThe five best candidates")
columns = ["route", "conductor", "cost", "loss_p99_kw", "loading", "super_efficiency"]
print(plan.tables()["candidates"].nlargest(5, "super_efficiency")[columns].round(3).to_string())

best = plan.feeders.super_efficiency.idxmax()
print(f"\nMean loss in kW of each switch state of candidate {best}, by DG penetration")
sweep = plan.dg_sweep[plan.dg_sweep.candidate == best]
losses = sweep.pivot_table("mean_loss_kw", index=["state", "arrangement"], columns="dg_penetration")
print(losses.round(2).to_string())

print("\nAt peak demand")
print(gl.power_flow(plan.network))
plan.plot().savefig("feeder_plan.png", dpi=150)
