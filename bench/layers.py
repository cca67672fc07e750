"""Other differentiable solvers of small markets, as PyTorch layers, and how they are timed."""

import warnings
from functools import partial

import numpy as np
import peers

import fishermarket as fm
from fishermarket._batch.threads import cores

COUNT, SIZE = 10_000, 10
#: The peers' time for each market does not fall in a longer batch, so they get a part of it.
SAMPLE = 400


def forward_and_backward(layer, arrays):
    """The prices, the allocation, and the gradient of a weighted sum of both for the valuations."""
    import torch

    valuations, budgets, *weights = map(torch.from_numpy, arrays)
    found = layer(valuations.requires_grad_(), budgets.requires_grad_())
    torch.autograd.backward(found, weights)
    return *(a.detach().numpy() for a in found), valuations.grad.numpy()


def cvxpylayers(tol):
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    valuations, budgets = cp.Parameter((SIZE, SIZE)), cp.Parameter(SIZE, nonneg=True)
    x, u = cp.Variable((SIZE, SIZE), nonneg=True), cp.Variable(SIZE)
    clearing, worth = cp.sum(x, axis=0) <= 1, u == cp.sum(cp.multiply(valuations, x), axis=1)
    problem = cp.Problem(cp.Maximize(budgets @ cp.log(u)), [clearing, worth])
    results = [clearing.dual_variables[0], x]
    return CvxpyLayer(problem, [valuations, budgets], results, solver_args={"eps": tol})


def Moreau(tol):
    """Its own PyTorch layer, on the cone program of `peers.Cone`."""
    import moreau
    import torch
    from moreau.torch import Solver

    # Valuations above 1 mark their own places among the entries of A.
    cone = peers.Cone(2.0 + np.arange(SIZE**2).reshape(SIZE, SIZE), np.ones(SIZE), np.ones(SIZE))
    A, pairs = cone.A.tocsr(), SIZE**2
    data = torch.from_numpy(A.data)
    source = (-data - 2).clamp(min=0).long()
    accuracy = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    solver = Solver(
        A.shape[1],
        A.shape[0],
        torch.zeros(A.shape[1] + 1, dtype=torch.int64),
        torch.zeros(0, dtype=torch.int64),
        torch.from_numpy(A.indptr).long(),
        torch.from_numpy(A.indices).long(),
        moreau.Cones(num_nonneg_cones=cone.linear, num_exp_cones=SIZE),
        moreau.Settings(device="cpu", batch_size=SAMPLE, ipm_settings=accuracy),
    )

    def layer(valuations, budgets):
        count = len(budgets)
        values = torch.where(data < -1, -valuations.flatten(1)[:, source], data)
        costs = torch.cat([budgets.new_zeros(count, pairs), -budgets], dim=1)
        bounds = torch.from_numpy(cone.b).repeat(count, 1)
        found = solver.solve(budgets.new_zeros(count, 0), values, costs, bounds)
        return found.z[:, :SIZE], found.x[:, :pairs].reshape(count, SIZE, SIZE)

    return layer


def run_peer(peer, tol, arrays):
    with warnings.catch_warnings(action="ignore"):
        return peers.best_time(partial(forward_and_backward, peer(tol), arrays))


def tuned(peer, arrays, pool=None):
    """Its seconds at the loosest tolerance with a median error of 1e-8, and its gradients.

    With a `pool`, it may also have a process on each core, if that is quicker than its threads.
    """
    market = fm.Market(*arrays[:2])
    for tol in peers.TOLERANCES:
        seconds, (prices, allocation, gradient) = run_peer(peer, tol, arrays)
        errors = peers.errors(market, prices, allocation)
        if np.median(errors) <= 1e-8:
            break
    if pool is not None:
        parts = zip(*(np.array_split(a, cores()) for a in arrays), strict=True)
        seconds = min(seconds, max(t for t, _ in pool.map(partial(run_peer, peer, tol), parts)))
    whole = seconds * COUNT / SAMPLE
    return peers.Timing(
        peer.__name__, whole, np.median(errors), np.mean(errors <= 1e-8), tol
    ), gradient
