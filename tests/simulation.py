"""Seeded paths of spot and of the short rate, from NumPy alone."""

import numpy as np

import opjax as ox


def joint_paths(models, matrix, markets, expiry, dates, paths=200_000, substeps=1):
    """`spot_paths` of one-factor models with correlated Brownian motions, on a last axis."""

    def noises(loadings):
        common = np.random.default_rng(len(models))
        while True:
            yield loadings @ common.standard_normal((len(models), paths))

    each = zip(models, markets, np.linalg.cholesky(matrix), strict=True)
    return np.stack(
        [
            spot_paths(model, market, expiry, dates, paths, substeps, 10 + i, noises(loadings))
            for i, (model, market, loadings) in enumerate(each)
        ],
        axis=-1,
    )


def spot_paths(model, market, expiry, dates, paths=200_000, substeps=1, seed=0, noises=None):
    """Spot today and on `dates` even dates, of shape (dates + 1, paths)."""
    rng, dt = np.random.default_rng(seed), expiry / dates / substeps
    carry = np.diff(market.carry(np.linspace(0, expiry, dates * substeps + 1)))
    log = np.full(paths, np.log(float(market.spot)))
    numbers = {k: np.asarray(v) for k, v in vars(model).items()}
    variance = np.full(paths, numbers.get("v0", 0.0))
    rows = [log]
    for step in range(dates * substeps):
        noise = rng.standard_normal(paths) if noises is None else next(noises)
        if "v0" in numbers:
            is_levered, time = "leverage" in numbers, (step + 0.5) * dt
            leverage = _local_vol(model.leverage, log, time) if is_levered else 1.0
            move, variance = _heston_step(numbers, variance, leverage, noise, dt, rng)
        else:
            move = _local_step(model, numbers, log, noise, (step + 0.5) * dt, dt, carry[step])
        if "jump_rate" in numbers:
            rate, mean, std = (numbers[k] for k in ("jump_rate", "jump_mean", "jump_std"))
            count = rng.poisson(rate * dt, paths)
            move += count * mean + np.sqrt(count) * std * rng.standard_normal(paths)
            move -= rate * dt * np.expm1(mean + std**2 / 2)
        log = log + move + carry[step]
        for time, cash in np.asarray([] if market.dividends is None else market.dividends):
            log = np.log(np.exp(log) - cash) if round(time / dt) == step + 1 else log
        if (step + 1) % substeps == 0:
            rows.append(log)
    return np.exp(rows)


def _local_vol(model, log, time):
    times, strikes, vols = map(np.asarray, (model.times, model.strikes, model.vols))
    row = np.sum(times[:-1] < time)
    knots = np.log(np.broadcast_to(strikes, vols.shape)[row])
    return np.exp(np.interp(log, knots, np.log(vols[row])))


def _local_step(model, numbers, log, noise, time, dt, carry):
    vol = _local_vol(model, log, time) if isinstance(model, ox.LocalVol) else numbers["vol"]
    return vol * np.sqrt(dt) * noise - vol**2 * dt / 2


def _heston_step(numbers, variance, leverage, noise, dt, rng):
    """Exact variance, and the trapezoid rule for its integral."""
    kappa, theta, sigma, rho = (numbers[k] for k in ("kappa", "theta", "vol_of_vol", "rho"))
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    freedom = 4 * kappa * theta / sigma**2
    later = scale * rng.noncentral_chisquare(freedom, variance * np.exp(-kappa * dt) / scale)
    integral = (variance + later) * dt / 2
    along = (later - variance - kappa * (theta * dt - integral)) / sigma
    move = leverage * (rho * along + np.sqrt((1 - rho**2) * integral) * noise)
    return move - leverage**2 * integral / 2, later


def vasicek_paths(model, expiry, dates, substeps=8, paths=200_000, seed=0):
    """The short rate and the discount factor, today and on `dates` even dates."""
    rng, dt = np.random.default_rng(seed), expiry / dates / substeps
    r0, kappa, theta, sigma = (float(x) for x in (model.r0, model.kappa, model.theta, model.sigma))
    rate, integral = np.full(paths, r0), np.zeros(paths)
    rates, discounts = [rate], [np.ones(paths)]
    deviation = sigma * np.sqrt(-np.expm1(-2 * kappa * dt) / (2 * kappa))
    for step in range(dates * substeps):
        later = theta + (rate - theta) * np.exp(-kappa * dt) + deviation * rng.normal(size=paths)
        rate, integral = later, integral + (rate + later) * dt / 2
        if (step + 1) % substeps == 0:
            rates.append(rate)
            discounts.append(np.exp(-integral))
    return np.array(rates), np.array(discounts)


def vasicek_bond(model, rate, time):
    kappa, theta, sigma = (float(x) for x in (model.kappa, model.theta, model.sigma))
    memory = -np.expm1(-kappa * time) / kappa
    level = (theta - sigma**2 / (2 * kappa**2)) * (memory - time)
    return np.exp(level - (sigma * memory) ** 2 / (4 * kappa) - memory * rate)


def assert_within_noise(result, samples, scores=4.0):
    """The price is within the samples' noise, and its error estimate is no wider than that."""
    noise = scores * samples.std() / np.sqrt(samples.size)
    miss = abs(float(result.price) - samples.mean())
    report = f"price {result.price}, error {result.error}, simulated {samples.mean()} +- {noise}"
    assert miss <= noise + float(result.error), report
    assert float(result.error) <= noise + 1e-9, report
