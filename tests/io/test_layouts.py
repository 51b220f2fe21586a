"""Each layout reads back what was written, however it is saved, and is not silently damaged."""

import io
import random
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

from opjax.errors import OpjaxError
from opjax.io import read_quotes
from tests.io.layouts import LAYOUTS, sample, text_of

each_layout = pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.__name__)
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.validate) for seed in range(1, 9))]

SPELLINGS = [
    dict(delimiter=";", decimal=",", dates="%d.%m.%Y"),
    dict(delimiter="\t", dates="%m/%d/%Y", case=str.upper),
    dict(delimiter="|", dates="%d-%b-%y", case=str.lower),
    dict(dates="%B %d, %Y"),
    dict(delimiter=";", dates="%d/%m/%Y"),
]
ENCODINGS = ["utf-8-sig", "utf-16", "cp1252"]


def values(quotes):
    return np.column_stack([quotes.expiry, quotes.strike, quotes.vol])


@each_layout
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.filterwarnings("error")
def test_a_random_chain_reads_back_however_it_is_saved(read, layout, seed):
    rows, options, truth = sample(layout, seed)
    np.testing.assert_allclose(values(plain := read(rows, **options)), truth, rtol=2e-5)
    chooser = random.Random(seed)
    for spelling in SPELLINGS:
        spaced = [line for row in rows for line in [row, [], ["", ""]][: chooser.randint(1, 3)]]
        text = text_of([["Optionen, B\xf6rse"], [], *spaced, ["Source: our desk"]], **spelling)
        data = text.replace("\n", chooser.choice(["\n", "\r\n"])).encode(chooser.choice(ENCODINGS))
        again = read(data, **options)
        np.testing.assert_allclose(values(again), values(plain), rtol=1e-12, err_msg=text)
        assert again.dropped == plain.dropped and again.market.spot == plain.market.spot


@each_layout
@pytest.mark.filterwarnings("error")
def test_a_workbook_and_a_frame_read_as_the_text_does(layout, tmp_path):
    rows, options, truth = sample(layout, 0)
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    book.save(tmp_path / "quotes.xlsx")
    sources = [tmp_path / "quotes.xlsx"]
    if len(rows[0]) == len(rows[1]):
        sources.append(pd.read_csv(io.StringIO(text_of(rows))))
    for source in sources:
        np.testing.assert_allclose(values(read_quotes(source, **options)), truth, rtol=2e-5)


DEBRIS = ["", "#N/A", "#REF!", "#DIV/0!", "n/a", "abc", "?", "1e999", "-", "12:xx", "\xe9"]


def damaged(rows, chooser):
    """Damage that a reader can see. One plausible number for another is beyond any."""
    rows = [list(row) for row in rows]
    at = chooser.choice([at for at, row in enumerate(rows) if row])
    way = chooser.choice(["cell"] * 5 + ["twice", "note", "longer", "column"])
    if way == "cell":
        rows[at][chooser.randrange(len(rows[at]))] = chooser.choice(DEBRIS)
    elif way == "twice":
        rows.insert(at, rows[at])
    elif way == "note":
        rows.insert(at, [chooser.choice(["checked", "# see below", "Total"])])
    elif way == "longer":
        rows[at].append("x")
    else:
        place, debris = chooser.randrange(len(rows[-2]) or 1), chooser.choice(DEBRIS[1:4])
        for row in rows[at:]:
            row[place : place + 1] = [debris] * (place < len(row))
    return rows


@each_layout
@pytest.mark.parametrize("runs", [4, pytest.param(150, marks=pytest.mark.validate)])
def test_damage_gives_the_same_values_a_counted_drop_or_a_clear_error(read, layout, runs):
    rows, options, truth = sample(layout, 0)
    whole, chooser = read(rows, **options), random.Random(f"{layout.__name__} {runs}")
    for _ in range(runs):
        text = text_of(damaged(rows, chooser))
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            warnings.simplefilter("error", RuntimeWarning)
            try:
                quotes = read(text, **options)
            except OpjaxError as error:
                assert ";" in str(error) or ". " in str(error), "it names no remedy"
                continue
        said = [str(own.message) for own in said if "Quotes dropped" not in str(own.message)]
        counts = [len(own) + sum(own.dropped.values()) for own in (quotes, whole)]
        assert said or counts[0] >= counts[1], text
        # A date that is lost gives way to its tenor, and a quote to one in the money.
        is_same = np.isclose(values(quotes)[:, None], np.array(truth)[None], rtol=1e-3).all(axis=2)
        assert said or is_same.any(axis=1).all(), text
