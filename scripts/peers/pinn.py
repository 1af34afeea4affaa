"""A physics-informed network in DeepXDE, on its PyTorch backend."""

import os
import time

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import numpy as np
import torch._dynamo  # noqa: F401  the first optimiser would import it, on the clock

from scripts.peers.cases import corey_speed

HIDDEN = [20, 20, 20]
INSIDE = {1: 2540, 2: 4000}  # collocation points, by dimension
ON_SIDES = {1: 80, 2: 400}
AT_START = {1: 400, 2: 1200}
DATA_WEIGHT = 10  # of the initial and boundary terms against the equation's
RATE = 0.003
ROUNDS = 3  # of L-BFGS
CANDIDATES, ADDED = 20_000, 150  # before each round, the random points of largest residual join the others
SPEEDS = {"burgers": lambda u: u, "corey": corey_speed}


def run(case, viscosity, adam, lbfgs):
    """Train u_t + f'(u) Σ u_x = viscosity Δu. Yields figures after Adam and after each round of L-BFGS."""
    started = time.process_time()
    dde.config.set_random_seed(0)
    model, spent = _model(case, viscosity), 0.0
    weights = [1] + [DATA_WEIGHT] * len(model.data.bcs)
    dde.optimizers.set_LBFGS_options(maxcor=50, maxiter=lbfgs // ROUNDS)
    model.compile("adam", lr=RATE, loss_weights=weights, verbose=0)
    for stage in range(1 + ROUNDS):
        if stage:
            z = model.data.geom.random_points(CANDIDATES)
            residual = np.abs(model.predict(z, operator=model.data.pde))[:, 0]
            model.data.add_anchors(z[residual.argsort()[-ADDED:]])
            model.compile("L-BFGS", loss_weights=weights, verbose=0)
        model.train(iterations=adam, display_every=adam, verbose=0)
        spent += time.process_time() - started
        errors = case.errors(lambda t, x: model.predict(np.column_stack([x, np.full(len(x), t)]))[:, 0])
        yield {**errors, "seconds": spent, "stored": model.net.num_trainable_parameters()}
        started = time.process_time()


def _model(case, viscosity):
    dim, (low, high) = case.dim, case.side

    def equation(z, u):
        slope = sum(dde.grad.jacobian(u, z, j=axis) for axis in range(dim))
        residual = dde.grad.jacobian(u, z, j=dim) + SPEEDS[case.flux](u) * slope
        if viscosity:
            residual = residual - viscosity * sum(dde.grad.hessian(u, z, i=a, j=a) for a in range(dim))
        return residual

    def start(z):
        return case.start(*z[:, :dim].T.astype(float))[:, None]

    space = dde.geometry.Interval(low, high) if dim == 1 else dde.geometry.Rectangle([low] * 2, [high] * 2)
    box = dde.geometry.GeometryXTime(space, dde.geometry.TimeDomain(0, case.t_end))
    if case.ends == "periodic":
        sides = dde.icbc.PeriodicBC(box, 0, lambda z, on: on)
    elif "outflow" in case.ends:
        sides = dde.icbc.NeumannBC(box, lambda z: 0, lambda z, on: on)
    else:  # the given values are the far states
        sides = dde.icbc.DirichletBC(box, start, lambda z, on: on)
    conditions = [dde.icbc.IC(box, start, lambda z, on: on), sides]
    data = dde.data.TimePDE(box, equation, conditions, INSIDE[dim], ON_SIDES[dim], AT_START[dim])
    network = dde.nn.FNN([dim + 1, *HIDDEN, 1], "tanh", "Glorot normal")
    return dde.Model(data, network)
