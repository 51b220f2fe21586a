"""Three term sheets, written by their dates, to price and risk."""

import jax
import numpy as np

import opjax as ox

jax.config.update("jax_enable_x64", True)
TODAY = "2025-09-22"
sofr = ox.Curve([1.0, 2.0, 5.0, 10.0], [0.037, 0.034, 0.034, 0.037])
estr = ox.Curve([1.0, 2.0, 5.0, 10.0], [0.019, 0.019, 0.022, 0.026])
euribor = ox.Curve([1.0, 2.0, 5.0, 10.0], [0.021, 0.021, 0.024, 0.027])


def show_rate_risk(name, model, contract, market):
    value = ox.evaluate(model, contract, market)
    buckets = ox.curve_risk(model, contract, market, market.rate.times) / 1e4
    print(f"{name}: {value.price:,.2f} +/- {value.error:,.2f}")
    for years, risk in zip(np.asarray(market.rate.times), np.asarray(buckets), strict=True):
        print(f"  for a basis point at {years:4.0f}y {risk:12,.2f}")


# A three-year note, struck at 5,000 in September 2024. It missed its coupons of March and June,
# and made them up a week ago; that payment is still on its way.
note = ox.TermSheet(
    ox.Autocallable,
    expiry="2027-09-15",
    observations=ox.Dates("2024-09-15", "2027-09-15", "3M", "NYSE", "following"),
    strike=5000,
    call_level=5000 * np.repeat([1.05, 1.0, 0.95], 4),
    coupon_level=4000,
    put_level=3250,
    coupon=0.02,
    memory=True,
    notional=1_000_000,
    payment_lag="14D",
)
fixings = {"2024-12-16": 4810.5, "2025-03-17": 3920.0, "2025-06-16": 3985.2, "2025-09-15": 4420.8}
left = note.on(TODAY, past_fixings=fixings)
risk = ox.risk(ox.BlackScholes(0.22), left, ox.Market(4450.0, sofr, 0.013))
print(f"Autocallable: {risk.price:,.2f} +/- {risk.error:,.2f}")
print(f"  {left.observations.size} observations left, {left.unpaid.amounts.sum():,.2f} unpaid")
print(f"  delta {risk.delta:,.2f}, gamma {risk.gamma:,.4f}, vega {risk.vega / 100:,.2f} a point")

# A ten-year bond of 2023, callable on each coupon date from 2028 at a price that steps down to par.
# Its coupons accrue between dates that are not rolled.
bond = ox.TermSheet(
    ox.CallableBond,
    maturity="2033-05-15",
    payments=ox.Dates("2023-05-15", "2033-05-15", "6M", "NYSE", "none"),
    coupon=0.045,
    accrual="30/360",
    call_dates=ox.Dates("2028-05-15", "2032-11-15", "6M", "NYSE", "none", include_start=True),
    call_price=np.repeat([1.02, 1.01, 1.0], [2, 2, 6]),
    notice="30D",
    face=1_000_000,
)
show_rate_risk("Callable bond", ox.HullWhite(0.03, 0.009), bond.on(TODAY), ox.Market(rate=sofr))

# The right to pay fixed against Euribor from 2027 to 2035, two business days before each period.
swap_dates = {"start": "2027-09-24", "every": "1Y", "calendar": "TARGET"}
swap_dates |= {"roll": "modified_following"}
swaption = ox.TermSheet(
    ox.Swaption,
    kind="payer",
    strike=0.028,
    payment_dates=ox.Dates(end="2035-09-24", **swap_dates),  # these also give the swap's `start`
    accrual="30E/360",
    exercise_dates=ox.Dates(end="2034-09-24", **swap_dates, include_start=True, shift=-2),
    notional=10_000_000,
)
euros = ox.Market(rate=estr, projection=euribor)
show_rate_risk("Bermudan swaption", ox.HullWhite(0.03, 0.007), swaption.on(TODAY), euros)
