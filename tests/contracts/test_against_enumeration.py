"""Products with memory on a three-state chain, beside a recursion over whole histories."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import opjax as ox
from opjax._promotion import broadcasting
from opjax.paths import apply_by_memory, gather, thinned_window, window_automaton
from opjax.pricing.level import draft
from opjax.pricing.plan import make_plan
from opjax.pricing.rollback import roll_back

RATES = np.array([[-3.0, 2.0, 1.0], [1.5, -3.5, 2.0], [0.5, 2.5, -3.0]])
SPOTS, SHORT_RATES, DATES, PERIOD = np.array([80.0, 100, 120]), np.array([0.01, 0.03, 0.06]), 5, 0.2
KERNEL = expm(PERIOD * (RATES - np.diag(SHORT_RATES)))
SIMPLE = (1 / KERNEL.sum(1) - 1) / PERIOD
MARKET = ox.Market(100.0)


def on_chain(terms, levels=SPOTS):
    """The price from the middle state, by the library's own timeline and induction."""

    @jax.jit
    def price():
        plan = make_plan(ox.LatticeModel(RATES, levels), terms, MARKET, draft(solver=ox.Squaring()))
        chain = dataclasses.replace(plan.chain, short_rate=lambda _: jnp.asarray(SHORT_RATES))
        final = broadcasting(terms.final)(chain.state(terms.expiry)) * jnp.ones((1, terms.memory))
        values = roll_back(dataclasses.replace(plan, chain=chain), terms, final)[0]
        return terms.read(values[0, 1], 100.0)

    return np.squeeze(price())


def by_histories(on_date, history=(1,)):
    """`on_date(history, later)` values the date that ends `history`; `later()` goes on from it."""

    def from_date(longer):
        return on_date(longer, functools.partial(by_histories, on_date, longer))

    return sum(KERNEL[history[-1], y] * from_date((*history, y)) for y in range(3))


def is_last(history):
    return len(history) == DATES + 1


@pytest.mark.parametrize("first_call", [None, 0.4])
def test_snowball(first_call):
    def on_date(history, later):
        coupon = 0.03
        for state in history[1:-1]:
            coupon = np.clip(coupon + 0.033 - SIMPLE[state], 0.02, 0.055)
        held = 1.0 if is_last(history) else later()
        return coupon * PERIOD + (min(held, 1) if first_call and len(history) > 2 else held)

    note = ox.Snowball(1.0, DATES, 0.03, 0.033, floor=0.02, cap=0.055, first_call=first_call)
    assert on_chain(note.terms(MARKET, 800)) == pytest.approx(by_histories(on_date), abs=1e-10)


@pytest.mark.parametrize("knockout", ["no_gain", "part_gain", "full_gain"])
def test_tarn(knockout):
    def on_date(history, later):
        gains = SPOTS[list(history[1:])] - 93
        left = 45.5 - np.maximum(gains[:-1], 0).sum()
        if gains[-1] >= left:
            return {"no_gain": 0, "part_gain": left, "full_gain": gains[-1]}[knockout]
        return gains[-1] * (1 if gains[-1] > 0 else 2) + (0 if is_last(history) else later())

    tarn = ox.TARN("call", 93.0, 1.0, DATES, 45.5, knockout, leverage=2.0)
    assert on_chain(tarn.terms(MARKET, 91)) == pytest.approx(by_histories(on_date), abs=1e-10)


def test_target_note_on_rates():
    def on_date(history, later):
        coupons = PERIOD * np.append(0.05, np.maximum(0.1 - 2 * SIMPLE[list(history[1:-1])], 0))
        left = 0.035 - coupons[:-1].sum()
        return 1 + left if coupons[-1] >= left or is_last(history) else coupons[-1] + later()

    note = ox.RateTARN(1.0, DATES, 0.05, 0.1, 0.035, gearing=2.0, guaranteed=True)
    assert on_chain(note.terms(MARKET, 400)) == pytest.approx(by_histories(on_date), abs=1e-10)


def test_autocallable_with_memory_step_down_and_knock_in():
    calls = [130, 115, 115, 95, 95]

    def on_date(history, later):
        spots = SPOTS[list(history[1:])]
        missed = next((k for k, spot in enumerate(spots[-2::-1]) if spot >= 90), len(spots) - 1)
        coupon = 0.02 * (1 + missed) * (spots[-1] >= 90)
        if spots[-1] >= calls[len(spots) - 1]:
            return coupon + 1
        if not is_last(history):
            return coupon + later()
        return coupon + (
            spots[-1] / 110 if (spots[[1, 2]] <= [85, 105]).any() and spots[-1] < 105 else 1
        )

    note = ox.Autocallable(
        1.0, DATES, 110.0, calls, 90.0, 105.0, 0.02, True, knock_in=[85, 105], monitoring=[0.4, 0.6]
    )
    assert on_chain(note.terms(MARKET, 2)) == pytest.approx(by_histories(on_date), abs=1e-10)


@pytest.mark.parametrize(("clock", "knock"), [("consecutive", "in"), ("cumulative", "out")])
def test_parisian(clock, knock):
    def on_date(history, later):
        marks = "".join("x" if SPOTS[state] < 90 else "." for state in history)
        is_hit = "xx" in marks if clock == "consecutive" else marks.count("x") >= 2
        payoff = max(SPOTS[history[-1]] - 85, 0) * (is_hit == (knock == "in"))
        return payoff if is_last(history) else later()

    option = ox.Parisian(ox.European("call", 85.0, 1.0), 90.0, "down", knock, 0.4, clock, DATES)
    plain, out = on_chain(option._terms(MARKET, 2))
    price = out if knock == "out" else plain - out
    assert price == pytest.approx(by_histories(on_date), abs=1e-10)


@pytest.mark.parametrize("clock", ["consecutive", "cumulative"])
def test_parisian_whose_clock_is_running_with_a_barrier_by_date(clock):
    barriers = [110.0, 110.0, 90.0, 90.0, 90.0]

    def on_date(history, later):
        marks = "x" + "".join(
            ".x"[int(SPOTS[s] < b)] for s, b in zip(history[1:], barriers, strict=False)
        )
        is_hit = "xxx" in marks if clock == "consecutive" else marks.count("x") >= 3
        return max(SPOTS[history[-1]] - 85, 0) * (not is_hit) if is_last(history) else later()

    call = ox.European("call", 85.0, 1.0)
    option = ox.Parisian(call, barriers, "down", "out", 0.6, clock, DATES, past_time=0.2)
    assert on_chain(option._terms(MARKET, 2))[1] == pytest.approx(by_histories(on_date), abs=1e-10)


@pytest.mark.validate
def test_snowball_with_notice_and_a_last_call():
    """The issuer sees the state half a period before each call date."""
    half = expm(PERIOD / 2 * (RATES - np.diag(SHORT_RATES)))

    def value(date, state, coupon):
        """Just after the payment `date`, of the coupons from the next one on."""
        if date == DATES:
            return 1.0
        following = np.clip(coupon + 0.033 - SIMPLE, 0.02, 0.055)
        kept = half @ [value(date + 1, y, following[y]) + coupon * PERIOD for y in range(3)]
        called = half.sum(1) * (1 + coupon * PERIOD)
        return half[state] @ (np.minimum(kept, called) if date + 1 in (2, 3) else kept)

    calls = {"first_call": 0.4, "last_call": 0.6, "notice": PERIOD / 2}
    note = ox.Snowball(1.0, DATES, 0.03, 0.033, floor=0.02, cap=0.055, **calls)
    assert on_chain(note.terms(MARKET, 800)) == pytest.approx(value(0, 1, 0.03), abs=1e-10)


def test_bond_with_a_call_and_a_put():
    def on_date(history, later):
        held = 1.0 if is_last(history) else later()
        held = min(held, 1.001) if len(history) in (3, 4) else held
        return 0.007 + (max(held, 1.0) if len(history) == 3 else held)

    bond = ox.CallableBond(1.0, 0.035, DATES, [0.4, 0.6], 1.001, [0.4], 1.0)
    assert on_chain(bond.terms(MARKET, 2)) == pytest.approx(by_histories(on_date), abs=1e-10)


def test_callable_range_accrual():
    def on_date(history, later):
        held = 1.0 if is_last(history) else later()
        return 0.01 * (history[-1] < 2) + (min(held, 1) if len(history) > 2 else held)

    note = ox.RangeAccrual(1.0, 0.05, 0.0, 0.04, DATES, DATES, first_call=0.4)
    price = on_chain(note.terms(MARKET, 2), SHORT_RATES)
    assert price == pytest.approx(by_histories(on_date), abs=1e-10)


@pytest.mark.parametrize("past", [(), (2, 0, 2)])
def test_convertible_with_a_soft_call(past):
    survival, past_spots = np.exp(-0.03 * PERIOD), SPOTS[list(past)] if past else None

    def on_date(history, later):
        shares, held = 0.009 * SPOTS[history[-1]], 1.0 if is_last(history) else later()
        if (*past, *history[1:])[-3:].count(2) >= 2:
            held = min(held, 1.01)
        value = 0.02 + max(max(shares, held), 1.05 if len(history) == 3 else 0)
        return survival * value + (1 - survival) * shares

    terms = 1.0, 0.1, DATES, 0.009, DATES, 1.0, 0.03, 1.01, 0, 110, 2, 3, [0.4], 1.05
    bond = ox.Convertible(*terms, past_spots=past_spots)
    price = on_chain(bond._terms((window_automaton(2, 3),), 1))
    assert price == pytest.approx(by_histories(on_date), abs=1e-10)


@pytest.mark.parametrize(
    ("needed", "window"), [(1, 1), (2, 3), (4, 7), (11, 16), (28, 30), (1, 20)]
)
def test_the_least_memory_fires_as_the_whole_window_does(needed, window):
    hits, automaton = (
        np.random.default_rng(0).random(4000) < (needed - 0.4) / window,
        window_automaton(needed, window),
    )
    memory, fired = 0, []
    for hit in hits.astype(int):
        fired.append(automaton.fires[hit, memory])
        memory = automaton.next[hit, memory]
    assert np.array_equal(fired, np.convolve(hits, np.ones(window))[: hits.size] >= needed)


def test_a_window_too_long_names_the_limit_and_the_way_out():
    with pytest.raises(ox.LimitError, match=r"up to 16.*thinned_window"):
        window_automaton(20, 30)
    assert thinned_window(20, 30).stride == 3


def test_a_kernel_for_each_memory():
    """The chain runs faster after each visit to its top state."""
    kernels = np.array([expm(PERIOD * speed * RATES) for speed in (1, 2, 3)])
    following = np.minimum(np.arange(3) + (np.arange(3)[:, None] == 2), 2)
    values = np.tile(SPOTS[:, None], 3)
    for _ in range(3):
        values = apply_by_memory(kernels, gather(values, following))

    def expected(history):
        if len(history) == 4:
            return SPOTS[history[-1]]
        kernel = kernels[min(history.count(2), 2)]
        return sum(kernel[history[-1], y] * expected((*history, y)) for y in range(3))

    assert values[1, 0] == pytest.approx(expected((1,)), abs=1e-10)
