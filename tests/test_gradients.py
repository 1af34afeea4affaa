"""However a tensor enters a law, and however torch is asked, a derivative is right or refused by name."""

import copy
import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from samples import PAPER, QUIET, SAMPLED
from torch import nn
from torch.autograd import forward_ad

import lsnn_lightning as lsnn

pytestmark = [pytest.mark.usefixtures("no_reports"), pytest.mark.filterwarnings("ignore:__array_wrap__")]


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64).squeeze().requires_grad_()


def line(flux="u", initial="0 < x < 0.5", side=0, **keys):
    keys = {"domain": {"x": [0, 4]}, "t_end": 3} | keys
    return lsnn.Problem(flux, initial=initial, boundary={"x": [side, "outflow"]}, **keys)


def solve(problem, **options):
    return lsnn.solve(problem, trainer=QUIET, **options)


def gradient(value, *tensors, **options):
    return torch.cat([each.flatten() for each in torch.autograd.grad(value, tensors, **options)])


def burgers(k):
    """At t = 3 the mass beyond x = 1 is 1/2 − 1/(6k), and u = x/(3k) in the fan."""
    return solve(line("k*u**2/2", parameters={"k": k}), tolerance=1e-5)


class Scaled(nn.Module):
    def __init__(self, k):
        super().__init__()
        self.k = k if isinstance(k, nn.Parameter) else nn.Parameter(k)

    def forward(self, z):
        return self.k * z


class Step(Scaled):
    def forward(self, z):
        return torch.where(z < self.k, 1.0, 0.0)


# At t = 1 each has the mass k.
HOLDERS = {
    "parameter": lambda k: line("k*u", 0, 1, parameters={"k": k}),
    "number": lambda k: line("u", 0, k),
    "table": lambda k: line("u", 0, ([0, 3], [k, k])),
    "rows": lambda k: line("u", 0, "q", parameters={"q": {"of": "t", "rows": [[0, k], [2, k], [3, k]]}}),
    "closure": lambda k: line(lambda u: k * u, 0, 1),
    "module": lambda k: line(Scaled(k), 0, 1),
    "jump in a module": lambda k: line("u", Step(k)),
    "jump in a table": lambda k: line("u", ([0, k, k, 4], [1, 1, 0, 0])),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_problem_follows_a_tensor_that_is_stepped_and_a_solution_does_not(holder):
    k = nn.Parameter(tensor(1.0))
    with torch.no_grad():
        problem = HOLDERS[holder](k)
    before = solve(problem)
    k.data += 0.5
    for solution, mass in ((solve(problem), 1.5), (solve(problem.with_parameters({})), 1.5), (before, 1)):
        found = solution.integral(0, 4, 1)
        assert (found.item(), gradient(found, k).item()) == pytest.approx((mass, 1), rel=1e-6)


def test_all_that_a_problem_tells_follows_its_tensors():
    k, end = torch.tensor(1.0), torch.tensor(2.0)
    problem = line("k*u", parameters={"k": k}, t_end=end, domain={"x": [0, "4*k"]}, exact="k")
    loss = lsnn.ResidualLoss(problem)
    k += 1
    end += 1
    assert (problem.t_end, problem.upper, problem.to_dict()["parameters"]) == (3, (8,), {"k": 2})
    assert problem.exact_values(torch.ones(2)) == 2 and pickle.loads(pickle.dumps(problem)).t_end == 3
    loss(lambda z: z[:, 0])
    assert loss.law.scaling == problem.law(scaled=True).scaling
    k.fill_(math.nan)
    with pytest.raises(lsnn.InputError, match=r"problem\.parameters\.k: nan is not finite"):
        solve(problem)


def test_a_number_in_a_closure_may_change_however_little():
    edge = 0.5
    problem = line("u", lambda x: 1.0 * (x < edge))
    solve(problem)
    edge = 0.5001
    assert solve(problem).integral(0, 4, 1) == pytest.approx(0.5001, rel=1e-9)


class Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx, k, u):
        ctx.u = u
        return k * u

    @staticmethod
    def backward(ctx, weights):
        return weights @ ctx.u, None


SINKS = {
    "tensor first": lambda k: lambda u: -k * u,
    "tensor last": lambda k: lambda u: -u * k,
    "NumPy": lambda k: lambda u: np.where(u > -1, np.log(np.exp(-k * u)), 0),
    "matrices": lambda k: lambda u: -(u[:, None] @ k.view(1, 1))[:, 0],
    "own backward": lambda k: lambda u: -Product.apply(k, u),
    "own backward later": lambda k: lambda u: Product.apply(-k, u),
    "TorchScript": lambda k: (lambda script: lambda u: -script(u))(torch.jit.script(Scaled(k))),
}


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("few", [8, 0], ids=["differences", "rays"])
@pytest.mark.parametrize("style", SINKS)
def test_a_tensor_in_a_closure(style, few, monkeypatch):
    monkeypatch.setattr("lsnn_lightning.runs.gradients.FEW", few)
    k = nn.Parameter(tensor(0.8))
    mass = solve(line(source=SINKS[style](k))).integral(0, 4, 2)
    assert gradient(mass, k) == pytest.approx([-math.exp(-1.6)], rel=1e-3)


@pytest.mark.slow
def test_tensors_in_a_function_of_single_numbers():
    a, b = tensor(0.3), tensor(0.6)
    mass = solve(line("u", lambda x: math.log(math.exp(a + 0 * x)) if x < b else 0)).integral(0, 4, 1)
    assert gradient(mass, a, b) == pytest.approx([0.6, 0.3], rel=1e-6)


def test_tensors_that_depend_on_each_other_and_on_a_branch():
    a = tensor(0.3)
    b = 2 * a
    mass = solve(line("u", lambda x: a * (x < b))).integral(0, 4, 1)
    assert gradient(mass, a, b) == pytest.approx([4 * 0.3, 0.3], rel=1e-6)
    mass = solve(line("u", "where(x > 1, a*sqrt(x - 1), a)", parameters={"a": a})).integral(0, 1, 0)
    assert gradient(mass, a) == pytest.approx([1])


def test_what_autograd_cannot_follow_is_refused_unless_it_was_detached():
    k, factor = tensor(0.8), 1
    assert isinstance(solve(line(lambda u: k.item() * k.detach() * u)).integral(0, 4, 1), float)
    with warnings.catch_warnings(action="ignore"):
        for flux in (lambda u: math.exp(k) * u, lambda u: np.interp(u, [0, 1], [0, k])):
            mass = solve(line(flux, 0, 1)).integral(0, 4, 1)
            with pytest.raises(lsnn.GradientError, match=r"problem\.flux: there is no gradient"):
                mass.backward()

    solution = solve(line(lambda u: factor * (u[:, None] @ k.view(1, 1))[:, 0], 0, 1))
    early, factor = solution.integral(0, 4, 1), 2
    assert gradient(early, k) == pytest.approx([1])
    with pytest.raises(lsnn.GradientError, match=r"problem\.flux: has changed since the solve"):
        solution.integral(0, 4, 1).backward()


@pytest.mark.parametrize("of", ["side", "initial", "source in t", "source in x", "flux"])
def test_equal_neighbours_in_a_table_each_have_their_gradient(of):
    rates, edges = tensor(1, 1, 1), np.array([0, 0.33, 0.33, 0.71, 0.71, 4])
    table = {"of": "t" if of in ("side", "source in t") else "x", "rows": (edges, rates.repeat_interleave(2))}
    keys, stretch, expected = {
        "side": ({"initial": 0, "side": "q"}, (0, 4), [0.33, 0.38, 0.29]),
        "initial": ({"initial": "q"}, (0, 2), [0.33, 0.38, 0.29]),
        "source in t": ({"source": "q"}, (2, 3), [0.33, 0.38, 0.29]),
        "source in x": ({"source": "q"}, (0, 4), [0.33, 0.38, 3.29 - 0.5]),
        "flux": ({"flux": "q*u", "initial": 0, "side": 1}, (0.8, 4), [0.2 + 0.33, 0.38, 0.09]),
    }[of]
    mass = solve(line(**keys, parameters={"q": table})).integral(*stretch, 1)
    assert gradient(mass, rates) == pytest.approx(expected, abs=1e-3)


def test_equal_neighbours_in_a_callable_each_have_their_gradient():
    rates, edges = tensor(1, 1, 1), torch.tensor([0.33, 0.71], dtype=torch.float64)
    mass = solve(line("u", 0, lambda t: rates[torch.bucketize(t, edges)])).integral(0, 4, 1)
    assert gradient(mass, rates) == pytest.approx([0.33, 0.38, 0.29], abs=1e-6)


def test_a_solution_in_single_precision_keeps_its_gradients():
    solution = burgers(k := tensor(1.2)).float()
    found = (solution.integral(1, 4, 3), solution.passed(1, 3), solution(torch.tensor(0.9), 3))
    expected = [1 / (6 * 1.2**2), 1 / (6 * 1.2**2), -0.3 / 1.2**2]
    assert [gradient(each, k).item() for each in found] == pytest.approx(expected, rel=1e-3)


def test_a_shock_s_place_has_a_gradient_and_its_other_fields_refuse_one():
    k, t = tensor(1.2), tensor(3.0)
    shocks = burgers(k).shocks(t)  # at √(kt)
    assert gradient(shocks.place[0], k, t, retain_graph=True) == pytest.approx([0.7906, 0.3162], rel=1e-3)
    with pytest.raises(lsnn.GradientError, match="only `place`"):
        shocks.speed.sum().backward()


@pytest.mark.parametrize("figure", ["__call__", "integral", "passed"])
def test_second_derivatives_are_refused(figure):
    k, x, t = tensor(1.2), tensor(0.9), tensor(2.5)
    for solution, tensors in ((burgers(k), (k, x, t)), (burgers(1.2), (x, t))):
        value = k * getattr(solution, figure)(*[0] * (figure == "integral"), x, t)
        for first in torch.autograd.grad(value, tensors, create_graph=True):
            for second in tensors:
                with pytest.raises(lsnn.GradientError, match="second derivatives"):
                    gradient(first, second, retain_graph=True)


@pytest.mark.parametrize(
    ("solver", "axes", "message"),
    [(PAPER, "x", "`paper` gives no gradient"), (SAMPLED, "x", "`sampled` gives"), ({}, "xy", "in 2D")],
)
def test_other_solvers_refuse_gradients_by_the_law(solver, axes, message):
    k, x = tensor(1.0), tensor(0.5)
    problem = lsnn.Problem([lambda u: k * u] * len(axes), dict.fromkeys(axes, (-1, 1)), 0.1, "x")
    solver = solver | ({"blocks": 1, "steps": 1} if solver else {"tolerance": 0.3})
    solution, rest = solve(problem, solver=solver), [0.1] * len(axes)
    for value in (solution(0.5, *rest), solution(x, *rest)):
        with pytest.raises(lsnn.GradientError, match=message):
            (value + k).backward()
    plain = copy.deepcopy(solution)
    assert gradient(solution(x, *rest), x) == gradient(plain(x, *rest), x)
    assert isinstance(solution(np.zeros(2), *rest), np.ndarray)


def test_the_domain_s_ends_refuse_gradients():
    k, end = tensor(1.0), tensor(4.0)
    for domain in ([0, end], [0, "L"]):
        problem = line("k*u", 0, 1, domain={"x": domain}, parameters={"k": k, "L": end})
        mass = solve(problem).integral(0, 4, 1)
        assert gradient(mass, k, retain_graph=True) == pytest.approx([1])
        with pytest.raises(lsnn.GradientError, match=r"problem\.domain"):
            mass.backward()
    with pytest.raises(lsnn.GradientError, match="ResidualLoss"):
        lsnn.ResidualLoss(problem, cells=100)(nn.Linear(2, 1)).backward()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_solve_leaves_gradients_off(mode):
    module = Scaled(tensor(1.5))
    with mode():
        mass = solve(line(module, 0, 1)).integral(0, 4, 1)
        solve(line(), solver=PAPER | {"blocks": 1, "steps": 1})
        assert not torch.is_grad_enabled() and torch.is_inference_mode_enabled() == (mode != torch.no_grad)
    assert mass == pytest.approx(1.5) and not mass.requires_grad


@pytest.mark.parametrize("holder", ["parameter", "table", "closure"])
def test_torch_func_differentiates_a_whole_solve(holder):
    def masses(k):
        return solve(HOLDERS[holder](k)).integral(0, 4, torch.tensor([1.0, 2.0])).double()

    k = tensor(1.2).detach()
    assert torch.func.grad(lambda k: masses(k)[0] * k)(k) == pytest.approx(2.4)
    assert torch.func.jacrev(masses)(k) == pytest.approx([1, 2])
    assert torch.autograd.functional.jacobian(masses, k, vectorize=True) == pytest.approx([1, 2])


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_torch_func_differentiates_by_points_and_refuses_the_rest():
    func, k = torch.func, tensor(1.2).detach()
    solution, x = burgers(1.2), tensor(0.3, 0.9).detach()

    def mass(x):
        return solution.integral(0, x, 3)

    for slope in (func.grad, func.jacfwd):
        assert func.vmap(slope(mass))(x) == pytest.approx(x / 3.6, abs=1e-4)
        assert func.vmap(slope(lambda x: solution(x, 3)))(x) == pytest.approx([1 / 3.6] * 2, rel=1e-3)
        for again in (func.grad, func.jacfwd):
            with pytest.raises(lsnn.GradientError, match="second derivatives"):
                again(slope(mass))(x[0])
    for transform, message in (
        (lambda f: func.grad(func.grad(f)), "second derivatives"),
        (func.jacfwd, "forward mode"),
        (lambda f: lambda k: func.vmap(f)(k[None]), "vmap"),
    ):
        with pytest.raises(lsnn.GradientError, match=message):
            transform(lambda k: burgers(k).integral(1, 4, 3))(k)
    with forward_ad.dual_level(), pytest.raises(lsnn.GradientError, match="forward mode"):
        burgers(forward_ad.make_dual(k, torch.ones_like(k))).integral(1, 4, 3)


@pytest.mark.slow
def test_torch_compile_keeps_the_gradients():
    k, x = nn.Parameter(tensor(1.2)), tensor(0.9).detach()
    compiled = torch.compile(solution := burgers(k), backend="aot_eager")
    assert gradient(compiled(x, 3.0), k) == pytest.approx([-0.3 / 1.2**2], rel=1e-3)
    mass = torch.compile(lambda x: 2 * solution.integral(x, 4, 3), backend="aot_eager")(x)
    assert gradient(mass, k) == pytest.approx([0.81 / (3 * 1.2**2)], rel=1e-3)

    inner = torch.compile(Scaled(k), backend="aot_eager")
    for flux in (Scaled(k), inner, lambda u: inner(u)):
        step = torch.compile(lambda flux: k * solve(line(flux, 0, 1)).integral(0, 4, 1), backend="aot_eager")
        assert gradient(step(flux), k) == pytest.approx([2.4])


def test_threads_may_share_a_module_a_problem_and_a_solution():
    module = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Tanh())
    nn.init.ones_(weight := module[0].weight)
    problem, x = line(module, "exp(-(x - 1)**2)"), torch.linspace(0, 4, 300)
    shared = solve(problem, tolerance=1e-3)

    def work(index):
        solution = shared if index % 3 else solve(problem, tolerance=1e-3)
        return gradient(solution.integral(0, x, 2).sum(), weight).item()

    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(work, range(9))) == [work(1)] * 9
    assert module[0].weight is weight
    with pytest.warns(UserWarning, match="heard"):
        warnings.warn("heard", stacklevel=1)
