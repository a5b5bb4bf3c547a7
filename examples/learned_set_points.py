"""Train a small model to choose the generators' voltage set-points from the loads. It needs PyTorch.

The loss is the network's own: its active losses, plus a penalty for voltages outside their limits. PyTorch
takes it back through the power flows with `batch.gradient`, so no solved dispatch is needed as a label.
"""

import numpy as np
import torch

import gridlane as gl

net = gl.load("case24_ieee_rts")
low, high = torch.tensor(net.bus[:, 12]), torch.tensor(net.bus[:, 11])


class PowerFlows(torch.autograd.Function):
    """From rows of set-points and loads to each row's magnitudes and losses."""

    @staticmethod
    def forward(ctx, gen_vm_pu, load_p_mw, load_q_mvar):
        ctx.batch = gl.power_flow_batch(
            net, gen_vm_pu=gen_vm_pu.numpy(), load_p_mw=load_p_mw.numpy(), load_q_mvar=load_q_mvar.numpy()
        )
        if not ctx.batch.converged.all():
            raise RuntimeError(str(ctx.batch))
        return torch.tensor(ctx.batch.vm_pu), torch.tensor(ctx.batch.loss_mw)

    @staticmethod
    def backward(ctx, by_vm_pu, by_loss_mw):
        found = ctx.batch.gradient(vm_pu=by_vm_pu.numpy(), loss_mw=by_loss_mw.numpy())
        return tuple(map(torch.from_numpy, (found.gen_vm_pu, found.load_p_mw, found.load_q_mvar)))


def random_hours(count):
    """Each bus's load as a share of the file's."""
    level = 0.8 + 0.3 * torch.rand(count, 1, dtype=torch.float64)
    return level * (0.9 + 0.2 * torch.rand(count, len(net.bus), dtype=torch.float64))


def solved(set_points, shares):
    """The mean losses in MW, and the mean of each hour's summed distances outside the voltage limits."""
    loads = shares * torch.tensor(net.load_p_mw), shares * torch.tensor(net.load_q_mvar)
    vm_pu, loss_mw = PowerFlows.apply(set_points, *loads)
    return loss_mw.mean(), (torch.relu(vm_pu - high) + torch.relu(low - vm_pu)).sum(dim=1).mean()


torch.manual_seed(0)
layers = torch.nn.Linear(len(net.bus), 32), torch.nn.Tanh(), torch.nn.Linear(32, len(net.gen))
model = torch.nn.Sequential(*layers).double()


def chosen(shares):
    return 1 + 0.06 * torch.tanh(model(shares - 1))


optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
for _ in range(150):
    hours = random_hours(64)
    loss_mw, outside_pu = solved(chosen(hours), hours)
    optimizer.zero_grad()
    (loss_mw + 300 * outside_pu).backward()
    optimizer.step()

with torch.no_grad():
    unseen = random_hours(1000)
    stored = torch.tensor(np.tile(net.gen[:, 5], (len(unseen), 1)))
    for title, set_points in (("The file's set-points", stored), ("The model's", chosen(unseen))):
        loss_mw, outside_pu = solved(set_points, unseen)
        print(f"{title}: {loss_mw:.1f} MW of losses, {outside_pu:.4f} p.u. outside the limits, in new hours")
