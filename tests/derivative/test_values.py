"""Derivatives against closed forms, differences and identities."""

import derivative_cases as cases
import families
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fishermarket as fm
from fishermarket._backends.arrays import to_numpy


def derivative(problem, **options):
    return fm.derivative(problem, fm.solve(problem, **options))


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"tol": 1e-2}], ids=str)
def test_the_worked_example(cpu_backend, options):
    d = derivative(fm.Market([[2, 1], [3, 1]], [5, 8]), backend=cpu_backend, **options)
    assert_allclose(d.jvp(budgets=[1, 0]).prices, [2 / 3, 1 / 3], rtol=1e-10)
    assert_allclose(d.jvp(valuations=[[1, 0], [0, 0]]).prices, [13 / 9, -13 / 9], rtol=1e-10)
    assert_allclose(d.vjp(prices=[1, 0]).valuations, [[13 / 9, -26 / 9], [0, 0]], atol=1e-10)
    assert d.tied is False


@pytest.mark.parametrize("kind", cases.KINDS)
def test_central_differences_and_adjoints(kind):
    case = cases.draw(kind, 1000)
    problem, change = case.problem(), case.change()
    result = fm.solve(problem, backend="numpy")
    d, weights = fm.derivative(problem, result), cases.weights(result)
    # Near a tie, an interior answer's own error would show in so small a difference.
    exact = getattr(problem, "utility", "").endswith("linear")
    found, (expected, ends) = d.jvp(**change), case.differences(change, exact=exact)
    after, before = (
        cases.purchases(case.problem(change, step), end)
        for step, end in zip((1e-5, -1e-5), ends, strict=True)
    )
    steady = (after == before).all(axis=1) & ~d.tied
    assert steady.mean() > 0.9
    assert cases.worst(found, expected)[steady].max() <= 1e-5
    forward, backward = cases.dots(weights, found), cases.dots(change, d.vjp(**weights))
    assert_allclose(forward, backward, rtol=1e-9, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize("kind", ["linear", "all limits", "leontief", "substitutes", "mixed"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (4, 1), (2, 7)])
def test_other_shapes(kind, shape):
    case = cases.draw(kind, 5, *shape, seed=3)
    d, change = derivative(case.problem(), backend="numpy"), case.change()
    assert cases.worst(d.jvp(**change), case.differences(change)[0])[~d.tied].max() <= 1e-5


@pytest.mark.parametrize(
    "kind", ["quasilinear", "all limits", "leontief limits", "complements", "mixed"]
)
def test_every_library(lib, kind):
    case = cases.draw(kind, 6)
    change, problem = case.change(), case.make(**{k: lib.array(a) for k, a in case.arrays.items()})
    d = derivative(problem, backend=lib.backend)
    found, example = d.jvp(**{k: lib.array(a) for k, a in change.items()}), lib.array([0])
    expected = case.differences(change)[0]
    weights = {name: np.ones_like(a) for name, a in expected.items()}
    gradients = d.vjp(**weights)
    assert not to_numpy(d.tied).any()
    for record in (found, gradients):
        for name, a in vars(record).items():
            if a is not None:
                assert (type(a), a.device, a.dtype) == (
                    type(example),
                    example.device,
                    example.dtype,
                )
                setattr(record, name, to_numpy(a))
    assert cases.worst(found, expected).max() <= 1e-5
    assert_allclose(cases.dots(weights, found), cases.dots(change, gradients), rtol=1e-9)


@given(st.sampled_from(families.FAMILIES), st.integers(1, 7), st.integers(1, 7), st.integers(0, 99))
def test_identities_of_linear_markets(family, buyers, goods, seed):
    v, budgets, supplies = families.draw(family, 4, buyers, goods, seed)
    market = fm.Market(v, budgets, supplies)
    eq = fm.solve(market, backend="numpy", exact=True)
    d, rows = fm.derivative(market, eq), np.random.default_rng(seed).random((4, buyers))
    richer, rescaled = d.jvp(budgets=budgets), d.jvp(valuations=v * rows[:, :, None])
    assert_allclose(richer.prices, eq.prices, rtol=1e-6, atol=1e-14)
    assert (abs(richer.utilities) <= 1e-6 * eq.utilities + 1e-14).all()
    assert (abs(rescaled.prices) <= 1e-6 * eq.prices + 1e-14).all()
    assert_allclose(rescaled.utilities, rows * eq.utilities, rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("kind", [k for k in cases.MARKETS if "quasilinear" not in k])
def test_prices_scale_with_the_money(kind):
    case = cases.draw(kind, 1000, seed=1)
    eq = cases.solved(case.problem(), tol=1e-12)
    money = {k: a for k, a in case.arrays.items() if k in ("budgets", "reserves")}
    assert_allclose(fm.derivative(case.problem(), eq).jvp(**money).prices, eq.prices, atol=1e-6)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "limits", [{}, {"max_total": 3.0, "max_each": 1.4, "reserves": 0.3}], ids=len
)
def test_a_large_market(sparse, limits):
    rng = np.random.default_rng(1)
    v = rng.random((160, 100)) * (rng.random((160, 100)) < 0.3)
    supplies = rng.uniform(2, 6, 100)
    arrays = {"valuations": v, "budgets": rng.uniform(1, 2, 160), "supplies": supplies}
    case = cases.Case(fm.Market, {k: np.array(a) for k, a in (arrays | limits).items()})
    change = case.change()
    expected = case.differences(change, 1e-6)[0]
    form = sp.csr_array if sparse else np.asarray
    market = fm.Market(**case.arrays | {"valuations": form(v)})
    d = derivative(market, backend="numpy")
    found = d.jvp(**change | {"valuations": form(change["valuations"])})
    weights = {name: rng.uniform(-1, 1, a.shape) for name, a in expected.items()}
    gradients = d.vjp(**weights)
    if sparse:
        assert_allclose(gradients.valuations.indices, market.valuations.indices)
        found.allocation, gradients.valuations = (
            found.allocation.toarray(),
            gradients.valuations.toarray(),
        )
    for name, a in expected.items():
        assert_allclose(getattr(found, name), a, atol=1e-5 * max(1, abs(a).max()))
    forward = sum((a * getattr(found, name)).sum() for name, a in weights.items())
    backward = sum((a * getattr(gradients, name)).sum() for name, a in change.items())
    assert forward == pytest.approx(backward, rel=1e-9)


def test_a_sparse_general_problem_that_a_batch_shares():
    rng = np.random.default_rng(0)
    A = np.hstack([(rng.random((6, 9)) < 0.4) + np.eye(6, 9) + np.eye(6, 9, 3), np.eye(6)])
    w = np.append(rng.uniform(1, 2, 9), np.zeros(6))
    case = cases.Case(fm.WLCP, {"A": A, "b": rng.uniform(1, 2, (3, 6)), "w": w})
    change, d = case.change(), derivative(fm.WLCP(sp.csr_array(A), case.arrays["b"], w))
    found = d.jvp(**change | {"A": sp.csr_array(change["A"])})
    assert cases.worst(found, case.differences(change)[0]).max() <= 1e-5
    gradients = d.vjp(x=1, y=2, s=3)
    assert gradients.A.nnz == np.count_nonzero(A)
    backward = sum((getattr(gradients, name) * a).sum() for name, a in change.items())
    assert backward == pytest.approx(
        found.x.sum() + 2 * found.y.sum() + 3 * found.s.sum(), rel=1e-9
    )


@pytest.mark.parametrize("kind", [k for k in cases.MARKETS if k != "all limits"])
def test_the_first_unit_of_money(kind):
    case = cases.draw(kind, 8, seed=4)
    case.arrays["budgets"][:, 0] = 0
    change = {"budgets": np.eye(5)[0]}
    here, further, furthest = (
        cases.outputs(cases.solved(case.problem(change, h), tol=1e-13)) for h in (0, 1e-4, 2e-4)
    )
    names = "prices", "allocation", "utilities", "unspent"
    expected = {k: (4 * further[k] - furthest[k] - 3 * here[k]) / 2e-4 for k in names}
    errors = cases.worst(derivative(case.problem(), backend="numpy").jvp(**change), expected)
    # Somebody with no money may want a good that is free only because of that.
    free = (here["prices"] == 0).any(axis=1) & ("leontief" not in kind)
    assert errors[~free].max() <= 1e-4


def test_the_first_unit_of_a_good_or_of_a_weight():
    found = derivative(fm.Market([[1, 2], [1, 1]], supplies=[2, 0])).jvp(supplies=[0, 1])
    assert_allclose(found.utilities, [1, 1])
    assert_allclose(found.allocation[:, 1], [1, 0], atol=1e-9)
    # x₂ = w₂/s₂ with s₂ = 1, and then x₁ = 1 − x₂.
    d = derivative(fm.WLCP([[1, 1]], [1], [0, 0], c=[1, 2]))
    assert_allclose(d.jvp(w=[0, 1]).x, [-1, 1], rtol=1e-9)
    assert_allclose(d.jvp(w=[1, 0]).s, [1, 1], rtol=1e-9)


@pytest.mark.parametrize("kind", ["linear", "leontief", "substitutes", "cobb-douglas"])
def test_units_do_not_matter(kind):
    case = cases.draw(kind, 20)
    units = {"valuations": 1e-40, "budgets": 1e60, "supplies": 1e-30}
    scaled = cases.Case(case.make, {k: a * units[k] for k, a in case.arrays.items()})
    usual, extreme = (
        derivative(c.problem(), backend="numpy").jvp(**c.change()) for c in (case, scaled)
    )
    assert_allclose(extreme.prices / 1e90, usual.prices, atol=1e-6)
    assert_allclose(extreme.allocation / 1e-30, usual.allocation, atol=1e-6)
