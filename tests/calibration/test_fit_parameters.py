import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

import opjax as ox
from opjax._fields import NON_NEGATIVE, number
from opjax.calibration._guesses import guess
from opjax.calibration._parameters import Parameters, labelled
from opjax.models.base import AbstractSpotModel
from tests.calibration import synthetic
from tests.calibration.synthetic import HESTON, cev_calls, from_vols, heston_vols, noise, vols_of

slow = pytest.mark.validate
PARTS = (ox.Composite, ox.Piecewise, ox.Diffusion, ox.LocalVol)
SPOT_MODELS = [
    kind
    for kind in map(vars(ox.models).get, ox.models.__all__)
    if isinstance(kind, type) and issubclass(kind, AbstractSpotModel) and kind not in PARTS
]


@pytest.fixture(scope="module")
def quotes():
    return synthetic.cev_quotes()


def reference_fit(quotes, factors=100.0, **options):
    """SciPy's least squares on Schroder's formula, in vol at spot and beta."""

    def errors(x):
        return (
            vols_of(cev_calls(x[0] * 100 ** (1 - x[1]), x[1])) - np.asarray(quotes.vol)
        ) * factors

    return least_squares(errors, [0.2, 0.5], diff_step=1e-5, **options)


def level_and_beta(fit):
    return [float(fit.model.sigma * 100 ** (fit.model.beta - 1)), float(fit.model.beta)]


def test_a_class_finds_the_parameters_that_made_the_quotes(quotes):
    fit = ox.calibrate(ox.CEV, quotes)
    assert fit.converged and not fit.unidentified and fit.market is fit.quotes.market
    assert level_and_beta(fit) == pytest.approx([0.2, 0.5], abs=2e-4)
    assert np.abs(fit.residuals).max() < 2e-5
    assert repr(fit).startswith("Fit(CEV on 21 quotes") and "<td>beta</td>" in fit._repr_html_()


def test_weights_and_standard_errors_agree_with_scipy(quotes):
    noisy, weights = synthetic.bumped(quotes, noise(0.003)), np.linspace(0, 4, 21)
    fit = ox.calibrate(ox.CEV, noisy, weights=weights)
    expected = reference_fit(noisy, weights**0.5)
    assert level_and_beta(fit) == pytest.approx(expected.x, rel=2e-3)
    covariance = np.linalg.inv(expected.jac.T @ expected.jac) * 2 * expected.cost / (20 - 2)
    slopes = float(fit.model.sigma) * np.array([1 / expected.x[0], -np.log(100)])
    errors = {"sigma": (slopes @ covariance @ slopes) ** 0.5, "beta": covariance[1, 1] ** 0.5}
    assert fit.standard_errors == pytest.approx(errors, rel=0.05)


@slow
@pytest.mark.parametrize("loss", ["cauchy", "soft_l1"])
def test_a_robust_loss_discounts_an_outlier(quotes, loss):
    spoilt = synthetic.bumped(quotes, 0.08 * (np.arange(21) == 14))
    fit = ox.calibrate(ox.CEV, spoilt, loss=loss)
    assert level_and_beta(fit) == pytest.approx(reference_fit(spoilt, loss=loss).x, rel=3e-3)
    assert abs(fit.model.beta - 0.5) < abs(ox.calibrate(ox.CEV, spoilt).model.beta - 0.5) / 4


def test_a_search_cut_short_says_so_and_a_warm_start_finishes_it(quotes):
    with pytest.warns(UserWarning, match="has not converged"):
        short = ox.calibrate(ox.CEV(0.3, 1.0), quotes, max_steps=1)
    assert not short.converged and "NOT converged" in repr(short)
    done = ox.calibrate(short, quotes)
    assert done.converged and done.model.beta == pytest.approx(0.5, abs=2e-4)


def test_more_starts_escape_one_that_prices_nothing(quotes):
    with pytest.warns(UserWarning, match="thousandth of their time value"):
        stuck = ox.calibrate(ox.CEV(0.01, 1.0), quotes, weights=np.abs(np.arange(21) % 7 - 3) > 1)
    assert np.abs(stuck.residuals).max() > 0.1
    fit = ox.calibrate(stuck, quotes, weights=stuck.weights, starts=40)
    assert level_and_beta(fit) == pytest.approx([0.2, 0.5], abs=1e-3)


def test_the_progress_bar_goes_to_standard_error(quotes, capsys):
    ox.calibrate(ox.CEV, quotes, progress=True)
    out, err = capsys.readouterr()
    assert not out and "Fitting CEV" in err and "rms error" in err


def test_float32_in_gives_float32_out(quotes):
    with jax.enable_x64(False):
        fit = ox.calibrate(ox.CEV, from_vols(np.asarray(quotes.vol)))
        assert fit.converged and fit.model.beta.dtype == fit.residuals.dtype == np.float32
        assert level_and_beta(fit) == pytest.approx([0.2, 0.5], abs=2e-4)


def test_heston_is_recovered_from_quantlibs_prices_with_a_parameter_fixed():
    fit = ox.calibrate(ox.Heston, from_vols(heston_vols(**HESTON)), fixed={"kappa": 1.8})
    assert fit.converged and fit.model.kappa == 1.8 and "kappa" not in fit.standard_errors
    assert labelled(fit.model) == pytest.approx(HESTON, rel=1e-3)
    assert np.abs(heston_vols(**labelled(fit.model)) - fit.to_frame().model_vol).max() < 2e-5


class TwoVols(AbstractSpotModel):
    """Only the sum of the two variances shows in prices."""

    first: jax.Array = number(NON_NEGATIVE)
    second: jax.Array = number(NON_NEGATIVE)
    beta: jax.Array = number(default=0.8)

    def parts(self, time):
        level = (self.first**2 + self.second**2) ** 0.5 * 100 ** (1 - self.beta)
        return ox.Composite(ox.CEV(level, self.beta))


@slow
def test_a_users_model_calibrates_and_what_it_cannot_tell_is_flagged(quotes):
    fit = ox.calibrate(TwoVols, quotes)
    assert np.hypot(fit.model.first, fit.model.second) == pytest.approx(0.2, abs=1e-4)
    assert fit.converged and fit.unidentified == ("first", "second")


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, spot, time):
        inputs = jax.numpy.stack([3 * jax.numpy.log(spot / 100), time])
        return 0.2 * jax.numpy.exp(self.layers(inputs))


@slow
@pytest.mark.filterwarnings("ignore:the fit of Diffusion")
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.02)], ids=["default", "adam"])
def test_a_neural_local_vol_calibrates(quotes, optimizer):
    layers = eqx.nn.MLP(2, "scalar", 6, 1, jax.nn.tanh, key=jax.random.key(0))
    steps = 30 if optimizer is None else 300
    fit = ox.calibrate(ox.Diffusion(Network(layers)), quotes, optimizer=optimizer, max_steps=steps)
    assert np.abs(fit.residuals).max() < 1e-3
    put = ox.price(fit.model, ox.European("call", 95.0, 0.8), fit.market)
    assert put == pytest.approx(cev_calls(2.0, 0.5, 95.0, 0.8), abs=0.03)


@slow
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_optax_reaches_the_same_minimum(quotes, optimizer):
    noisy = synthetic.bumped(quotes, noise(0.003))
    fit = ox.calibrate(ox.CEV, noisy, optimizer=optimizer)
    assert fit.converged
    assert level_and_beta(fit) == pytest.approx(reference_fit(noisy).x, rel=5e-3)


@pytest.mark.parametrize("kind", SPOT_MODELS)
def test_every_class_has_a_guess_that_its_coordinates_reproduce(quotes, kind):
    model = guess(kind, quotes, {})
    parameters = Parameters.of(model, (), quotes.market)
    start, numbers = parameters.start(), labelled(model)
    expected = [numbers[name] for name in parameters.names()]
    assert parameters._values(start, np) == pytest.approx(expected)
    far = parameters._values(start + np.array([[-8.0], [8.0]]), np)
    assert np.all((far > parameters.lower) & (far < parameters.upper))


def test_switching_rates_stay_a_generator(quotes):
    model = ox.RegimeSwitching([0.1, 0.3], [[-1.0, 1.0], [0.0, 0.0]])
    parameters = Parameters.of(model, ["vols[0]"], quotes.market)
    assert parameters.names() == ["vols[1]", "generator[0, 1]"]
    moved = jax.jit(Parameters.model)(parameters, np.log([0.5, 2.0]))
    assert np.asarray(moved.generator) == pytest.approx(np.array([[-2.0, 2.0], [0.0, 0.0]]))
    assert moved.vols.tolist() == pytest.approx([0.1, 0.5])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (ox.CEV, {"fixed": ["bta"]}, "did you mean 'beta'"),
        (ox.CEV, {"fixed": ["beta", "sigma"]}, "no free parameter"),
        (ox.CEV, {"fixed": {"sigma": -1.0}}, "CEV.sigma must be"),
        (ox.CEV, {"fixed": {"beta": [1, 2]}}, "give 1 number"),
        (ox.CEV, {"weights": [1.0]}, "21 numbers"),
        (ox.CEV, {"weights": np.full(21, -1.0)}, "0 or more"),
        (ox.CEV, {"loss": "l2"}, "`loss` must be one of"),
        (ox.CEV, {"optimizer": optax.adam}, "optax optimizer"),
        (ox.CEV, {"starts": 0}, "`starts` must be"),
        (ox.LocalVol, {"smoothing": float("nan")}, "`smoothing` must be"),
        (ox.LocalVol, {"fixed": ["vols"]}, "known knots"),
        (ox.LocalVol, {"starts": 2}, "one start"),
        (ox.Diffusion, {}, "pass an instance"),
        (ox.Composite, {}, "pass an instance"),
        (ox.HullWhite, {}, "cannot price European"),
        ("Heston", {}, "`model` must be"),
    ],
)
def test_bad_arguments_are_refused_by_name(quotes, model, options, message):
    with pytest.raises(ox.OpjaxError, match=message):
        ox.calibrate(model, quotes, **options)


def test_quotes_must_be_read_first_and_agree_with_their_market(quotes):
    with pytest.raises(ox.OpjaxError, match="read_quotes"):
        ox.calibrate(ox.CEV, quotes.to_frame())
    with pytest.raises(ox.OpjaxError, match="does not give the quotes' `forward`"):
        ox.calibrate(ox.CEV, eqx.tree_at(lambda q: q.market.spot, quotes, quotes.market.spot + 1))


@slow
def test_piecewise_by_name_is_heston_with_a_term_structure():
    rising = heston_vols(**HESTON) + 0.015 * (synthetic.DAYS == 365)
    fit = ox.calibrate(ox.Piecewise, from_vols(rising), fixed={"kappa": 1.8})
    plain = ox.calibrate(ox.Heston, fit.quotes)
    assert fit.converged and fit.summary()["rmse_vol"] < plain.summary()["rmse_vol"] / 3
    assert [float(piece.kappa) for piece in fit.model.models] == [1.8] * 2
    first, second = (float(piece.theta) for piece in fit.model.models)
    assert first == pytest.approx(HESTON["theta"], abs=0.015) and second > 1.3 * first
    assert "models[0].v0" in fit.standard_errors and "models[1].v0" not in fit.standard_errors
