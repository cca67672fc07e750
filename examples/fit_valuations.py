"""Fit buyers' valuations to observed prices, by gradient descent through the equilibrium.

Budgets and supplies differ from day to day, and only the prices are seen. This needs PyTorch.
"""

import torch

import fishermarket as fm

generator = torch.Generator().manual_seed(0)
days, buyers, goods = 200, 3, 4
budgets = 0.2 + 2 * torch.rand(days, buyers, generator=generator)
supplies = 0.5 + torch.rand(days, goods, generator=generator)


def prices_for(valuations):
    market = fm.Market(valuations, budgets, supplies, utility="ces", rho=0.5)
    return fm.solve(market, grad=True).prices


# Prices cannot tell a buyer's unit of utility, so each row sums to 1.
truth = torch.randn(buyers, goods, generator=generator).softmax(dim=1)
observed = prices_for(truth)

logits = torch.zeros(buyers, goods, requires_grad=True)
optimiser = torch.optim.Adam([logits], lr=0.2)
for step in range(101):
    optimiser.zero_grad()
    loss = (prices_for(logits.softmax(dim=1)) / observed).log().square().mean()
    loss.backward()
    optimiser.step()
    if step % 25 == 0:
        print(f"step {step:3}: prices are off by {loss.sqrt():.2%}")

print(f"The valuations are within {(logits.softmax(dim=1) - truth).abs().max():.4f} of the truth.")
