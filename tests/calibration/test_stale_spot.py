"""A spot that is out of step with the front forwards must not reach theta unannounced."""

import numpy as np
import pandas as pd
import pytest

import opjax as ox
from opjax.calibration._spot import Front
from opjax.cli import main
from tests.oracles import black_scholes

RATE, YIELD, NIGHT = 0.04, 0.015, 1 / 365
TIMES = np.array([3, 10, 31, 60, 94, 185, 276, 400]) / 365


def chain(quoted_spot, paid=YIELD * TIMES, times=TIMES):
    """Options on a spot of 100, of which the share `paid` goes to dividends by each expiry."""
    rows = []
    for time, share in zip(times, paid, strict=True):
        for strike in 100 * np.exp(0.25 * time**0.5 * np.linspace(-1, 1, 6)):
            for sign, kind in ((1, "call"), (-1, "put")):
                price = black_scholes(sign, 100, strike, time, 0.25, RATE, share / time)
                rows.append((time, strike, kind, price, quoted_spot))
    return pd.DataFrame(rows, columns=["years", "strike", "kind", "price", "spot"])


def first_yield(quotes):
    return float(quotes.market.dividend_yield.rates[0])


@pytest.mark.parametrize("quoted", [100.12, 99.95, 100.4, 103.0])
@pytest.mark.parametrize("options", [{}, {"dividend_yield": YIELD}])
def test_a_stale_spot_is_taken_from_the_forwards(quoted, options):
    with pytest.warns(UserWarning, match=f"spot of {quoted:g} is .* out of step .* as 100;"):
        quotes = ox.read_quotes(chain(quoted), **options)
    assert float(quotes.market.spot) == pytest.approx(100, rel=1e-8)
    assert first_yield(quotes) == pytest.approx(YIELD, abs=1e-6)
    forward = 100 * np.exp((RATE - YIELD) * np.asarray(quotes.expiry))
    np.testing.assert_allclose(quotes.forward, forward, rtol=1e-7)
    np.testing.assert_allclose(quotes.vol, 0.25, rtol=1e-5)


def test_a_spot_that_the_user_gave_is_kept_with_a_warning():
    with pytest.warns(UserWarning, match=r"forwards imply 100,.* yield of 16\.1% for 3 days"):
        assert ox.read_quotes(chain(100.0), spot=100.12).market.spot == 100.12


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("level", [-0.05, 0.0, YIELD, 0.3])
def test_a_spot_in_step_is_kept_in_silence_and_a_missing_one_is_found(level):
    frame = chain(100.002, level * TIMES)
    assert ox.read_quotes(frame).market.spot == 100.002
    assert first_yield(ox.read_quotes(frame.drop(columns="spot"))) == pytest.approx(level, abs=1e-6)


def test_noise_in_an_expiry_hours_away_does_not_become_a_yield():
    times = np.append(2 / 24 / 365, TIMES[1:])
    with pytest.warns(UserWarning, match="out of step"):
        quotes = ox.read_quotes(chain(100.0, YIELD * times + 5e-5 * (times < NIGHT), times))
    assert first_yield(quotes) == pytest.approx(YIELD, abs=1e-3)


def test_a_dividend_that_recurs_is_not_taken_for_a_stale_spot():
    with pytest.warns(UserWarning, match="read as a dividend"):
        quotes = ox.read_quotes(chain(100.0, 0.01 * np.ceil(4 * TIMES)))
    assert quotes.market.spot == 100.0


@pytest.mark.parametrize(
    ("spot", "paid", "expiries", "is_dividend"),
    [
        (100.0, 0.01 * np.ceil(4 * TIMES), 8, True),
        (100.0, 0.04 * np.ceil(TIMES), 8, True),
        (100.0, 0.003 * np.ceil(12 * TIMES), 8, True),
        (100.0, 0.01 * np.ceil(4 * TIMES), 3, True),  # too short a chain to tell
        (100.5, 0 * TIMES, 8, False),
        (99.5, 0.01 * np.floor(4 * TIMES), 8, False),
        (100.15, 0.01 * np.floor(4 * TIMES), 8, False),
    ],
)
def test_a_stocks_fall_is_a_dividend_unless_later_ones_deny_it(spot, paid, expiries, is_dividend):
    front = Front(TIMES[:expiries], 100 * np.exp(-paid[:expiries]), None, is_stock=True)
    assert not front.is_in_step(spot) and front.may_pay_dividend(spot) == is_dividend


def test_a_dividend_just_after_the_first_expiry_leaves_spot_in_step():
    assert Front(TIMES[:2], np.array([100.0, 99.0]), None, is_stock=True).is_in_step(100.0)


@pytest.mark.validate
def test_the_command_says_so_and_saves_the_spot_that_it_used(tmp_path, capsys):
    source, saved = tmp_path / "chain.csv", tmp_path / "fit.json"
    chain(100.12).to_csv(source, index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["calibrate", str(source), "--model", "BlackScholes", "--out", str(saved)])
    assert "warning: the quoted spot of 100.12" in capsys.readouterr().err
    assert float(ox.load(saved).market.spot) == pytest.approx(100, rel=1e-8)


def later(fit, wait):
    """The model and market after `wait` years, with spot, vols and forward rates held."""

    def rolled(curve):
        times = np.asarray(curve.times)
        totals = times * np.asarray(curve.rates) - wait * float(curve.rates[0])
        return ox.Curve(times - wait, totals / (times - wait))

    model, market = fit.model, fit.market
    return (
        ox.LocalVol(np.asarray(model.times) - wait, model.strikes, model.vols),
        ox.Market(market.spot, rolled(market.rate), rolled(market.dividend_yield)),
    )


@pytest.mark.validate
def test_theta_on_a_real_fit_is_the_change_over_a_night(shared):
    with pytest.warns(UserWarning, match=r"spot of 4500\.53 is 0\.1\d?% out of step"):
        quotes = ox.read_quotes(shared / "market" / "spx_cboe_2022-02-04.csv")
    fit = ox.calibrate(ox.LocalVol, quotes)
    assert fit.summary()["inside_spread"] > 0.997
    spot, thetas = float(fit.market.spot), []
    for kind in ("call", "put"):
        today = ox.risk(fit.model, ox.European(kind, spot, 0.25), fit.market)
        thetas.append(float(today.theta))
        # Theta reads the local vol at spot alone, and a whole night also feels that around it.
        for wait, tolerance in ((NIGHT, 0.06), (NIGHT / 100, 0.01)):
            model, market = later(fit, wait)
            price = ox.price(model, ox.European(kind, spot, 0.25 - wait), market)
            change = (float(price) - float(today.price)) / wait
            assert thetas[-1] == pytest.approx(change, rel=tolerance)
    # By parity they differ by spot times the yield less the rate, which is 1 to 2 points.
    assert 0 < thetas[0] - thetas[1] < 0.02 * spot


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore:the quoted spot")
def test_every_real_chain_starts_at_an_ordinary_rate_and_yield(shared):
    files = [*shared.glob("market/spx_*"), *shared.glob("market/aapl_*")]
    assert files
    for file in files:
        quotes = ox.read_quotes(file)
        assert 0 < float(quotes.market.rate.rates[0]) < 0.05, file.name
        assert -1e-9 < first_yield(quotes) < 0.05, file.name
