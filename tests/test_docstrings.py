"""help() is enough to use each public name, and the manual's reference lists them all."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import lstrs_gpu
from lstrs_gpu._trs.settings import Options

EXPORTS = {name: getattr(lstrs_gpu, name) for name in lstrs_gpu.__all__}
METHODS = {
    f"{name}.{method}": getattr(owner, method)
    for name, owner in EXPORTS.items()
    if name in ("Subproblem", "Stencil", "LeastSquaresResult")
    for method in vars(owner)
    if not method.startswith("_") and inspect.isroutine(getattr(owner, method))
}
CALLABLES = {
    name: value
    for name, value in (EXPORTS | METHODS).items()
    if name not in ("Status", "BackendError")
}


def described(value):
    """The names that have an entry under Parameters or Attributes."""
    parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(value) or "")
    names = set()
    for heading, body in zip(parts[1::2], parts[2::2], strict=True):
        if heading in ("Parameters", "Attributes"):
            for entry in re.findall(r"(?m)^(\S[^:\n]*).*\n +\S", body):
                names.update(re.findall(r"\w+", entry))
    return names


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_is_described(name):
    value = CALLABLES[name]
    # A result may leave the fields that it inherits to its base class.
    owners = value.__mro__ if dataclasses.is_dataclass(value) else [value]
    names = set().union(*map(described, owners))
    parameters = {p for p in inspect.signature(value).parameters if not p.startswith("_")}
    if "options" in parameters - names:  # Then each option needs an entry of its own.
        parameters = parameters - {"options"} | set(Options.__annotations__)
    assert parameters - {"self"} - names == set()


@pytest.mark.parametrize("name", [n for n, value in EXPORTS.items() if inspect.isfunction(value)])
@pytest.mark.parametrize("heading", ["(Returns|Yields)", "Raises"])
def test_every_function_says_what_it_returns_and_raises(name, heading):
    assert re.search(rf"(?m)^{heading}\n---", inspect.getdoc(EXPORTS[name]))


@pytest.mark.parametrize("name", EXPORTS)
def test_every_public_name_has_an_example(name):
    assert ">>>" in inspect.getdoc(EXPORTS[name])


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "reference.rst").read_text("utf-8")
    assert sorted(re.findall(r"\.\. auto\w+:: (\w+)", page)) == sorted(EXPORTS)
