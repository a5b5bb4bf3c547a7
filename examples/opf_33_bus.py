"""Chowdhury and Kamalasadan's 33-bus study: six DGs, dispatched for least cost and for least loss."""

import gridlane as gl

feeder = gl.load("case33bw").replace(gencost=[[2, 0, 0, 2, 90, 0]])  # the substation costs 90 per MWh
net = feeder.with_generators(
    [7, 12, 13, 15, 16, 24],
    p_min_mw=[0.1, 0.075, 0, 0.075, 0.3, 0.1],
    p_max_mw=[0.35, 0.3, 0.32, 0.08, 0.3, 0.41],
    q_min_mvar=0,
    q_max_mvar=[0.25, 0.2, 0, 0.2, 0, 0.2],
    cost_per_mwh=[79, 87, 70, 92, 70, 81],
)

print(f"Without the DGs the feeder loses {gl.power_flow(feeder).loss_mw:.4f} MW.")
for objective in "loss", "cost":
    result = gl.optimal_power_flow(net, objective)
    print(f"\n{result}\n{result.gen[['bus', 'p_mw', 'q_mvar']].round(3)}")

result.plot().savefig("opf_33_bus.png", dpi=150)
