"""``minimize`` on nested parameters, and on PyTorch and JAX functions that mislead autograd."""

import collections
import dataclasses

import numpy as np
import pytest

from lstrs_gpu import minimize
from lstrs_gpu._backends.libraries import namespace_of, to_host

Pair = collections.namedtuple("Pair", "left right")


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


def mapped(function, *nests):
    """For nests of the form {"w": array, "more": [Pair(array, array)]}."""
    pairs = zip(*(nest["more"][0] for nest in nests), strict=True)
    more = [Pair(*(function(*leaves) for leaves in pairs))]
    return {"more": more, "w": function(*(nest["w"] for nest in nests))}


def test_every_function_sees_the_structure(library):
    shapes = {"w": (2, 3), "more": [Pair((4,), (1, 1))]}
    start, seen = mapped(lambda shape: library.put(np.zeros(shape)), shapes), []
    result = minimize(
        lambda p: sum(
            float(namespace_of(x).sum((x * x - 1) ** 2)) for x in (p["w"], *p["more"][0])
        ),
        start,
        jac=lambda p: dict(reversed(mapped(lambda x: 4 * x * (x * x - 1), p).items())),
        hessp=lambda p, v: mapped(lambda x, d: (12 * x * x - 4) * d, p, v),
        callback=seen.append,
        scaling={"w": 2.0, "more": [(1.0, 3.0)]},
    )
    assert result.success
    for nest in (result.x, result.jac, seen[0]):
        assert mapped(lambda x: tuple(x.shape), nest) == shapes
        assert (type(nest["w"]), type(nest["more"][0])) == (type(start["w"]), Pair)
    assert np.allclose(np.abs(to_host(result.x["more"][0].left)), 1)


@pytest.mark.parametrize("start", [[[1, 2], [3, 4]], (np.ones(2), np.ones(2))])
def test_a_list_of_rows_is_one_array(start):
    result = minimize(lambda x: np.sum((x - 5) ** 2), start)
    assert (result.x.shape, np.allclose(result.x, 5)) == ((2, 2), True)


@pytest.mark.parametrize(
    ("start", "jac", "cause"),
    [
        ([np.ones(2, np.float32), np.ones(3)], None, r"x0\[0\] has float32 and x0\[1\] has"),
        ({"a": np.ones(2), "b": "text"}, None, r"x0\['b'\] must hold real numbers"),
        ({"a": np.ones(2), "b": np.array([1j])}, None, "complex"),
        ({}, None, "x0 is empty"),
        ({"a": np.ones(2)}, lambda p: {"b": p["a"]}, r"the keys \['a'\]"),
        ({"a": np.ones(2)}, lambda p: {"a": np.ones(3)}, r"gradient\['a'\] has shape \(3,\)"),
    ],
)
def test_a_bad_nest_is_refused(start, jac, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        minimize(lambda p: 0.1, start, jac=jac)


def test_a_module(torch):
    from examples import pytorch_module

    result, accuracy = pytorch_module.main(100, 4)
    assert (result.success, accuracy > 0.9) == (True, True)


def test_fewer_products_than_trust_ncg(torch):
    from bench import networks

    loss, start = networks.network(0, "classes", (16, 12, 5), samples=100)
    result = minimize(loss, start, gtol=networks.GTOL)
    assert result.success
    assert result.nhev <= 1.5 * networks.trust_ncg(loss, start).nhev


def test_one_missing_second_derivative_among_many(torch):
    class Cosine(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.slope = -x.sin()
            return x.cos()

        @staticmethod
        def backward(context, weight):
            return weight * context.slope

    result = minimize(lambda x: 0.1 * Cosine.apply(x[0]) + x[1:] @ x[1:], torch.zeros(2000))
    assert (result.success, result.fun) == (True, pytest.approx(-0.1))
    assert "differences stood in" in result.message


def test_a_cut_graph_is_named(torch):
    with pytest.raises(ValueError, match="cut in the graph"):
        minimize(lambda x: (x.detach() - 1).square().sum() + 1e-3 * x @ x, torch.zeros(5))
    with pytest.raises(ValueError, match="cut in the graph"):
        minimize(lambda x: torch.ones(1, requires_grad=True).sum(), torch.zeros(5))


def test_a_gradient_that_is_wrong_at_one_point_only(torch):
    result = minimize(lambda x: (x.relu() - (-x).relu() - 1).square().sum(), torch.zeros(3))
    assert (result.success, np.allclose(result.x, 1)) == (True, True)


def test_a_gradient_that_raises(torch):
    result = minimize(lambda x: np.sum((x.numpy() - 1) ** 2), torch.zeros(2, dtype=torch.float64))
    assert (result.success, np.allclose(result.x, 1)) == (True, True)
    assert "differences stood in" in result.message


def test_dropout_and_mixed_types_are_named(torch):
    torch.manual_seed(0)
    with pytest.raises(ValueError, match="dropout"):
        minimize(lambda x: torch.dropout(x, 0.5, True).square().sum(), torch.rand(50))
    start = torch.ones(3, dtype=torch.float64)
    with pytest.raises(TypeError, match="mixes float32 and float64"):
        minimize(lambda x: torch.nn.Linear(3, 1)(x).sum(), start)
    result = minimize(lambda x: (x.float() - 7).cosh().sum() + 0.1 * x @ x, start, gtol=1e-12)
    assert (result.success, "float32" in result.message) == (False, True)


def test_jax_derivatives_are_compiled_once(jax):
    traces, xp = [], jax.numpy

    def fun(p, target):
        traces.append(isinstance(p["x"], jax.core.Tracer))
        return xp.linalg.norm(p["x"]) ** 2 + xp.cosh(p["x"] - target).sum()

    result = minimize(fun, {"x": xp.zeros(3, "float32")}, (xp.full(3, 4.0, "float32"),), gtol=1e-3)
    x = np.asarray(result.x["x"])
    assert (result.success, np.allclose(2 * x, np.sinh(4 - x), atol=1e-3)) == (True, True)
    assert sum(traces) == 2


def test_a_jax_function_that_cannot_be_traced(jax):
    def fun(x):
        return ((x - 1) ** 2).sum() if x[0] < 5 else x.sum() ** 2

    result = minimize(fun, jax.numpy.zeros(2, "float32"))
    assert (result.success, np.allclose(result.x, 1)) == (True, True)
    assert "differences" not in result.message


def test_a_jax_loss_is_compiled(jax):
    calls = []

    def valley(x):
        calls.append(x)
        return (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2).sum()

    result = minimize(valley, jax.numpy.array([-1.2, 1], "float32"))
    assert (result.success, result.nfev > 20, len(calls) <= 5) == (True, True, True)


def test_a_pytree_with_leaves_that_are_not_variables(jax):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Layer:
        weights: object
        order: object
        shape: tuple
        activation: object

    xp = jax.numpy
    start = {"layer": Layer(xp.zeros(2), xp.array([1, 0]), (2,), xp.sinh), "key": jax.random.key(0)}

    def loss(p):
        layer = p["layer"]
        outputs = layer.activation(layer.weights[layer.order]).reshape(layer.shape)
        return ((outputs - xp.array([0.0, 1.0])) ** 2).sum()

    bounds = {"layer": Layer((None, 0.5), None, None, None), "key": None}
    layer = minimize(loss, start, bounds=bounds).x["layer"]
    assert np.allclose(layer.weights, [0.5, 0], atol=1e-3)
    assert (layer.order is start["layer"].order, layer.shape) == (True, (2,))


def test_a_named_tuple_keeps_its_fields_unless_fun_needs_an_array():
    x = minimize(lambda p: (p.left - 2) ** 2 + p.right**2, Pair(0, 1.0), bounds=[(0, 1), None]).x
    assert (type(x), np.allclose(x, [1, 0], atol=1e-5)) == (Pair, True)
    x = minimize(lambda x: np.sum((x - 2) ** 2), Pair(0.0, 0.0)).x
    assert (type(x), np.allclose(x, 2)) == (np.ndarray, True)
    with pytest.raises(AttributeError, match="'Pair' object has no attribute 'up'"):
        minimize(lambda p: p.up, Pair(0.0, 0.0))


def test_a_named_tuple_is_an_array_where_its_arithmetic_gives_the_wrong_shape():
    x = minimize(lambda x: np.sum((2 * x - np.ones(2)) ** 2), Pair(0.0, 0.0)).x
    assert np.allclose(x, 0.5, atol=1e-5)


def test_a_named_tuple_is_tried_only_within_the_bounds():
    seen = []
    minimize(lambda p: seen.append(p.left) or p.left + p.right, Pair(-1, 0.5), bounds=[(0, 1)] * 2)
    assert min(seen) == 0


def test_a_list_of_pairs_bounds_a_tuple_of_two_arrays():
    start = (np.zeros(2), np.zeros(1))
    x = minimize(lambda p: -np.concatenate(p).sum(), start, bounds=[(0, 1), (2, 3)]).x
    assert np.allclose(np.concatenate(x), [1, 1, 3])


def test_whole_numbers_among_numpy_arrays_are_variables():
    x = minimize(lambda p: (p["a"] - 0.5) ** 2 + p["b"] @ p["b"], {"a": 1, "b": np.arange(2)}).x
    assert np.allclose([x["a"], *x["b"]], [0.5, 0, 0], atol=1e-5)


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, np.array([1.0, 2.0])), None],
        (None, [np.array([1.0, 2.0]), None]),
        ([0, 0], [[1, 2], 9]),
    ],
)
def test_bounds_in_the_structure_of_x0(bounds):
    start = [np.zeros(2), np.zeros(3)]
    x = minimize(lambda p: sum(np.sum((v - 5) ** 2) for v in p), start, bounds=bounds).x
    assert np.allclose(np.concatenate(x), [1, 2, 5, 5, 5], atol=1e-4)


@pytest.mark.parametrize("training", [False, True])
def test_the_recipe_with_frozen_and_tied_weights_and_batch_normalisation(torch, training):
    torch.manual_seed(0)
    nn, inputs = torch.nn, torch.randn(20, 2, dtype=torch.float64)
    layers = nn.Linear(2, 2), nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Tanh(), nn.Linear(2, 2)
    model = nn.Sequential(*layers).double().train(training)
    model[0].requires_grad_(False)
    model[4].weight = model[1].weight
    frozen = model[0].weight.clone()

    def loss(p):
        misfit = torch.func.functional_call(model, p, inputs) - inputs.sin()
        return misfit.square().mean() + 0.01 * sum(v.square().sum() for v in p.values())

    result = minimize(loss, dict(model.named_parameters()))
    model.load_state_dict(result.x, strict=False)
    loss(dict(model.named_parameters())).backward()
    assert (result.success, torch.equal(model[0].weight, frozen)) == (True, True)
    assert max(p.grad.abs().max() for p in model.parameters() if p.requires_grad) < 1e-5
    assert not result.jac["0.weight"].any()


def test_a_module_or_a_generator_gets_the_recipe(torch):
    model = torch.nn.Sequential(torch.nn.Linear(1, 1))
    for start in (model, model.parameters(), model.named_parameters()):
        with pytest.raises(TypeError, match=r"dict\(model.named_parameters\(\)\)"):
            minimize(lambda p: torch.func.functional_call(model, p, torch.ones(1)).sum(), start)
    assert minimize(lambda p: sum(v.square().sum() for v in p), model.parameters()).success


def test_inference_mode(torch):
    with torch.inference_mode():
        result = minimize(lambda x: torch.cosh(x - 1).sum(), torch.zeros(3, dtype=torch.float64))
        assert (np.allclose(result.x, 1), "differences" in result.message) == (True, False)
        weights = torch.ones(2000)
        with pytest.raises(ValueError, match="inference_mode"):
            minimize(lambda x: (weights * x - 1).square().sum(), torch.zeros(2000))


def test_coarse_products_are_not_called_a_kink():
    rng = np.random.default_rng(0)
    K, b = rng.standard_normal((30, 5), np.float32), rng.standard_normal(30, np.float32)

    def errors(x):
        """Half precision keeps ten bits, as TF32 does."""
        return K @ np.float32(np.float16(x)) - b

    result = minimize(
        lambda x: errors(x) @ errors(x) / 2,
        np.zeros(5, np.float32),
        jac=lambda x: K.T @ errors(x),
        hess=lambda x: K.T @ K,
    )
    assert ("TF32" in result.message, "kink" in result.message) == (True, False), result.message
