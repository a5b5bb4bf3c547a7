"""Studies that prepare the detector's use: simulated streams, fluctuation, PMU placement and evaluation."""
