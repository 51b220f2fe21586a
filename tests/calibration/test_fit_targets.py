import numpy as np
import pytest
import QuantLib as ql

import opjax as ox

slow = pytest.mark.validate
RATE, KAPPA, SIGMA = 0.03, 0.08, 0.011
MARKET = ox.Market(rate=RATE)
TERMS = [(1, 2, 0.03), (1, 5, 0.035), (4, 1, 0.03), (4, 5, 0.025)]
SWAPTIONS = [ox.Swaption("payer", k, [e], e + np.arange(1.0, n + 1), 1.0) for e, n, k in TERMS]
CALL = ox.European("call", 100.0, 1.0)


def jamshidian(expiry, tenor, strike):
    """A payer swaption under Hull-White, and its annuity and forward rate."""
    curve = ql.FlatForward(0, ql.NullCalendar(), RATE, ql.Actual365Fixed())
    model = ql.HullWhite(ql.YieldTermStructureHandle(curve), KAPPA, SIGMA)
    dates = expiry + np.arange(1.0, tenor + 1)
    coupons = strike + (dates == dates[-1])

    def bonds(rate):
        return np.array([model.discountBond(float(expiry), date, rate) for date in dates])

    rate = ql.Brent().solve(lambda r: coupons @ bonds(r) - 1, 1e-13, RATE, 0.01)
    pairs = zip(bonds(rate), dates, strict=True)
    puts = [model.discountBondOption(ql.Option.Put, k, float(expiry), date) for k, date in pairs]
    annuity = np.exp(-RATE * dates).sum()
    return coupons @ puts, annuity, (np.exp(-RATE * expiry) - np.exp(-RATE * dates[-1])) / annuity


@slow
def test_hull_white_is_recovered_from_swaptions_quoted_in_three_ways():
    units, values = ["normal_vol", "black_vol", "price", "normal_vol"], []
    for unit, (expiry, tenor, strike) in zip(units, TERMS, strict=True):
        price, annuity, forward = jamshidian(expiry, tenor, strike)
        terms = ql.Option.Call, strike, forward
        quoted = {
            "price": price,
            "normal_vol": ql.bachelierBlackFormulaImpliedVol(*terms, expiry, price, annuity),
            "black_vol": ql.blackFormulaImpliedStdDev(*terms, price, annuity) / expiry**0.5,
        }
        values.append(quoted[unit])
    fit = ox.calibrate(ox.HullWhite, ox.Targets(SWAPTIONS, values, MARKET, units))
    assert fit.converged and [fit.model.kappa, fit.model.sigma] == pytest.approx(
        [KAPPA, SIGMA], 2e-3
    )
    assert fit.prices.tolist() == pytest.approx([jamshidian(*terms)[0] for terms in TERMS], 2e-4)
    assert list(fit.summary()) == [
        "model",
        "quotes",
        "rmse",
        "mean_error",
        "max_error",
        "converged",
        "solver",
        "warnings",
    ]
    assert fit.to_frame().model.tolist() == pytest.approx(values, rel=2e-4)


@slow
def test_mixed_contracts_come_back_in_their_order():
    market = ox.Market(spot=100.0, rate=0.05)
    puts = [ox.American("put", strike, 1.0) for strike in (90.0, 110.0)]
    contracts = [puts[0], CALL, puts[1], ox.Digital("call", 110.0, 0.5)]
    values = [ox.price(ox.CEV(2.0, 0.5), contract, market) for contract in contracts]
    fit = ox.calibrate(ox.CEV, ox.Targets(contracts, values, market))
    assert fit.converged and fit.model.beta == pytest.approx(0.5, abs=1e-3)
    assert np.abs(fit.residuals).max() < 1e-4


@slow
def test_a_par_level_is_a_target():
    swap, market = ox.VarianceSwap(strike=0.0, expiry=1.0, observations=12), ox.Market(spot=100.0)
    level = 0.09 + 0.09**2 / 48  # the square of the drift adds to each return's
    fit = ox.calibrate(ox.BlackScholes, ox.Targets([swap], [level], market, "par"))
    assert fit.model.vol == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize(
    ("contracts", "values", "unit", "message"),
    [
        (CALL, [1.0], "price", "list of opjax contracts"),
        ([CALL], [1.0, 2.0], "price", "one of `values` for each"),
        ([CALL], [np.nan], "price", "Targets.values must be"),
        ([ox.European("call", [90.0, 100.0], 1.0)], [1.0], "price", "one strike"),
        ([CALL], [1.0], "vol", "`quoted_as` must be"),
        ([CALL], [1.0], ["price", "par"], "`quoted_as` must be"),
        ([CALL], [0.2], "black_vol", "no Swaption"),
        (SWAPTIONS[:1], [0.0], "normal_vol", "above 0"),
        ([CALL], [1.0], "par", "European has no par level"),
        (SWAPTIONS[:1], [0.01], "price", "cannot price Swaption"),
    ],
)
def test_bad_targets_are_refused_by_name(contracts, values, unit, message):
    with pytest.raises(ox.OpjaxError, match=message):
        ox.calibrate(ox.BlackScholes, ox.Targets(contracts, values, ox.Market(spot=100.0), unit))


def test_a_black_vol_needs_a_positive_forward():
    with pytest.raises(ox.OpjaxError, match="'normal_vol'"):
        ox.calibrate(
            ox.HullWhite, ox.Targets(SWAPTIONS[:1], [0.3], ox.Market(rate=-0.01), "black_vol")
        )
