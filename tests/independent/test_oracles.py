"""Every model and every contract beside an oracle, in value and in every derivative."""

import jax
import numpy as np
import pytest

import opjax as ox
from opjax.models.base import AbstractModel
from tests.independent import many_names, rates, spot_contracts, spot_models, term_sheets

CASES = [*spot_models.CASES, *spot_contracts.CASES, *rates.CASES, *many_names.CASES]
CASES += term_sheets.CASES
QUICK = {"Kou-European", "CIR-BondOption", "CreditPool-Tranche"}
QUICK |= {"BlackScholes-Barrier-knock_in_with_a_cost_from_beyond_the_barrier"}
BUMP = 1e-4
# A slope may miss by this many times the case's accuracy, as a share of itself: 0.1% with one
# factor and 1% with two. A small one may miss by the price's tolerance instead, up to `MOST`.
SLOPE_FACTOR, MOST = 50, 0.03


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(case, id=case.name, marks=() if case.name in QUICK else pytest.mark.validate)
        for case in CASES
    ],
)
def priced(request):
    """A case, with opjax's price, error estimate and slopes."""
    case = request.param

    def value(numbers):
        result = ox.evaluate(*case.arguments(numbers))
        return result.price, result.error

    (price, error), slopes = jax.jit(jax.value_and_grad(value, has_aux=True))(case.numbers)
    return case, float(price), float(error), {name: float(x) for name, x in slopes.items()}


def test_every_public_model_and_contract_has_a_case():
    models = {name for name in ox.models.__all__ if issubclass(getattr(ox, name), AbstractModel)}
    covered = {name for case in CASES for name in case.name.split("-")[:2]}
    assert covered == models | set(ox.contracts.__all__)
    assert {case.name for case in CASES} >= QUICK


def test_the_price_is_accurate_and_its_estimate_honest(priced):
    case, price, error, _ = priced
    miss = abs(price - case.exact())
    assert miss <= case.accuracy * case.unit
    assert miss <= 3 * error + case.precision * case.unit


def test_every_derivative_is_that_of_the_oracle(priced):
    """Each is taken to the log of its number, so that all have the units of the price."""
    (case, _, _, slopes), wrong = priced, {}
    for name, number in case.numbers.items():
        high, low = (case.exact(**{name: number * (1 + sign * BUMP)}) for sign in (1, -1))
        exact, found = (high - low) / (2 * BUMP), number * slopes[name]
        size = abs(exact)
        allowed = np.clip(
            case.accuracy * case.unit, SLOPE_FACTOR * case.accuracy * size, MOST * size
        )
        allowed = max(allowed, case.wobbles.get(name, 0) * size)
        if not abs(found - exact) <= allowed + 1e-9 * case.unit:
            wrong[name] = found, exact
    assert not wrong
