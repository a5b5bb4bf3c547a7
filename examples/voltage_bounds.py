"""Can four solar plants that miss their forecasts by half take the 33-bus feeder out of its limits?"""

import matplotlib.pyplot as plt

import gridlane as gl

forecast_mw = {14: 0.5, 18: 0.3, 25: 0.6, 32: 0.8}
net = gl.load("case33bw").with_generators(list(forecast_mw), p_mw=list(forecast_mw.values()))

bounds = gl.voltage_bounds(net, p_mw={bus: mw / 2 for bus, mw in forecast_mw.items()}, vm_min_pu=0.95)
print(bounds)
print(bounds.worst_case(bounds.violating_buses[0]))

samples = bounds.sample(20_000, seed=0)
print(samples)

figure, (along, across) = plt.subplots(2, figsize=(9, 8), layout="constrained")
bounds.plot(along)
bounds.project([18, 33]).plot(across, samples=samples)
figure.savefig("voltage_bounds.png", dpi=120)
