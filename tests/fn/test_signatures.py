"""What editors and type checkers are told agrees with what the functions take."""

import inspect
import typing

import pytest
import torch

import matrl_fn
from matrl_schedules import functions
from tests import truth


def choices(fn, parameter):
    """The values of the Literal types in that parameter's annotation."""
    hint = typing.get_type_hints(fn)[parameter]
    literals = (x for x in (hint, *typing.get_args(hint)) if typing.get_origin(x) is typing.Literal)
    return {value for literal in literals for value in typing.get_args(literal)}


def test_every_uplo_lists_the_triangles():
    public = [getattr(matrl_fn, name) for name in matrl_fn.__all__]
    public += [matrl_fn.linalg.eigh, matrl_fn.linalg.eigvalsh, matrl_fn.Plan.__call__]
    takers = [f for f in filter(inspect.isfunction, public) if "UPLO" in f.__annotations__]
    assert len(takers) > 10 and all(choices(fn, "UPLO") == {"L", "U"} for fn in takers)


def test_the_modes_and_the_names_are_listed():
    assert choices(matrl_fn.config, "mode") == {"tune", "lookup", "direct"}
    assert choices(matrl_fn.plan, "fn") == functions.OPTIONS.keys() - {"orthogonalize"}
    assert choices(matrl_fn.explain, "fn") == functions.OPTIONS.keys() | {
        "apply",
        "frechet_distance",
        *(name for name in matrl_fn.linalg.__all__ if name.startswith("matrix_")),
    }


@pytest.mark.parametrize("name", functions.NAMES)
def test_the_table_of_options_is_that_of_the_signatures(name):
    _, *taken = inspect.signature(getattr(matrl_fn, name)).parameters
    assert set(taken) - {"UPLO"} == set(functions.OPTIONS[name])


@pytest.mark.parametrize("name", typing.get_args(functions.ExactName))
def test_a_plan_takes_the_function_itself(name):
    fn, A = getattr(matrl_fn, name), truth.sample("sqrt")
    options = {each: 3 for each in ("p", "exponent") if each in functions.OPTIONS[name]}
    found, expected = matrl_fn.plan(fn, A, **options)(A), fn(A, **options)
    assert type(found) is type(expected) and isinstance(found, matrl_fn.Polar) == (name == "polar")
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_a_plan_refuses_the_function_of_another_library():
    with pytest.raises(ValueError, match="no function 'sqrt'; choose from"):
        matrl_fn.plan(torch.sqrt, torch.eye(2))
