function [base, nodes, units, lines] = version1
base = 100;
nodes = [1 3 0 0 0 0 1 1 0 0 1 1.1 0.9; 2 1 50 10 0 0 1 1 0 0 1 1.1 0.9];
units = [1 0 0 99 -99 1 100 1 99 0 7 7 7 7];
lines = [1 2 0.01 0.1 0 0 0 0 0 0 1 50.3 12.8 -50 -10];
