"""Plan the feeders of a small town: by the paper's method, and then to every load."""

import gridlane as gl

area = gl.load_area("example")
plan = gl.plan_feeders(area, serve="routes", seed=0)
print(plan)

print("\nThe five best candidates")
columns = ["route", "conductor", "cost", "loss_p99_kw", "loading", "super_efficiency"]
print(plan.tables()["candidates"].nlargest(5, "super_efficiency")[columns].round(3).to_string())

best = plan.feeders.super_efficiency.idxmax()
print(f"\nMean loss in kW of each switch state of candidate {best}, by DG penetration")
sweep = plan.dg_sweep[plan.dg_sweep.candidate == best]
losses = sweep.pivot_table("mean_loss_kw", index=["state", "arrangement"], columns="dg_penetration")
print(losses.round(2).to_string())

whole = gl.plan_feeders(area, seed=0)
print(f"\n{whole}\n\nThe whole plans, as DEA ranks them")
print(whole.plans.sort_values("rank")[["cost", "lifetime_cost", "loss_p99_kw", "super_efficiency"]].round(3))

print("\nAt peak demand")
print(gl.power_flow(whole.network))
whole.plot().savefig("feeder_plan.png", dpi=150)
