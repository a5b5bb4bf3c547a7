function grid = feeder()
% Three buses in ohms and kW, written in the many ways that people write them.
define_constants;
kv = 11; pf = 0.8;
grid.baseMVA = 20/2;
grid.bus = [
  1, 3, 0,   0, 0 0 1 1 0 kv 1 1.1 .9   % no semicolon
%{
  9  1  999  0  0 0 1 1 0 kv 1 1.1 .9;
%}
  2  1  400  0  0 0 1 1 0 ... the rest follows
     11 1 1.1 .9;
  3  1  2*100 0 0 0 1 1 0 11 1 1.1 .9];
grid.gen = [1 0 0 Inf -Inf 1.02 100 1 10 0];
grid.branch = [[1:2]' [2; 3] ones(2,1)*[1.21 2.42] zeros(2, 6), [1 1]'];
grid.gencost = [2 0 0 2 30 0];
grid.dcline = [2 3 0 1 1 0 0];
grid.bus_name = {
  'Source; 100%';
  'O''Hare';
  "Mill"
};
grid.reserves.zones = [1 NaN];
grid.bus(:, PD) = grid.bus(:, PD) / 1e3;
grid.bus(2:end, QD) = grid.bus(2:end, PD) * tan(acos(pf));
for k = 1:size(grid.branch, 1)
  grid.branch(k, [BR_R BR_X]) = grid.branch(k, [BR_R, BR_X]) ./ (kv^2 / grid.baseMVA);
end
if kv > 20 && ~isempty(grid.gen)
  grid.bus(find(grid.bus(:, PD) > 0), :) = [];
elseif any(isinf(grid.gen(:, QMAX))), grid.gen(1, PMAX) = max(sum(grid.bus(:, PD)), 5);
else
  error('unreachable');
end
return
grid.baseMVA = 1;
