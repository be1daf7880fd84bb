"""Train a network of your own by back-propagating cost through a plant, and score it."""

import torch

import flexenv
from flexenv.agents import DifferentiableSimulator

INSTANCE = "literature/lost-poisson-p9-l2"  # its optimum is 6.09
simulator = DifferentiableSimulator(INSTANCE)  # or device="cuda"
torch.manual_seed(0)
network = torch.nn.Sequential(torch.nn.Linear(3, 32), torch.nn.ELU(), torch.nn.Linear(32, 1))
optimizer = torch.optim.Adam(network.parameters(), lr=0.01)


def plan(inventory, pipeline):
    seen = torch.cat([inventory, pipeline[:, 0]], dim=1) / 5 - 1
    return simulator.capacity[0] * torch.sigmoid(network(seen) - 1)


state = simulator.reset(256, seed=0)
for _ in range(150):
    state, total = state.detach(), 0.0
    for _ in range(20):
        state, cost = simulator.step(state, plan(state.inventory, state.pipeline))
        total = total + cost.mean()
    optimizer.zero_grad()
    total.backward()
    optimizer.step()


def policy(inventory, pipeline):
    return plan(torch.tensor(inventory).float(), torch.tensor(pipeline).float()).round()


score = flexenv.evaluate(policy, INSTANCE, periods=200_000)
print(score)
