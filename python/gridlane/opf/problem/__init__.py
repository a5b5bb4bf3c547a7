"""The problem that every method solves: the network in per unit, its limits and the objective."""
