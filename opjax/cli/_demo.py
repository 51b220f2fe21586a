"""The `demo` command."""

from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from opjax.cli._calibrate import check_outputs, report, write_picture
from opjax.cli._fits import aligned
from opjax.cli._reading import quote_lines
from opjax.cli._setup import complain, configure_jax
from opjax.cli._table import print_table

_PUTS = ((100.0, 0.25), (100.0, 1.0), (80.0, 1.0))


def demo(
    plot: Annotated[Path, typer.Option(help="Where to draw the fit.")] = Path("opjax-demo.png"),
) -> None:
    """Fit a synthetic option chain, price on it with risk, and draw it."""
    check_outputs([], plot)
    configure_jax()
    import opjax as ox
    from opjax.plot import overview

    with resources.as_file(resources.files("opjax") / "data" / "synthetic_chain.csv") as path:
        quotes = ox.read_quotes(path)
    print("A synthetic option chain (made by a model, not market data), fitted:\n", flush=True)
    print(aligned(quote_lines(quotes)), end="\n\n", flush=True)
    fit = ox.calibrate(ox.LocalVol, quotes)
    print(report(fit), "\n\nPuts on that fit, with greeks per unit:\n")
    complain("Compiling the pricer, which takes longest the first time...")
    puts = {f"{k:g} in {t:g}y": ox.European("put", k, t) for k, t in _PUTS}  # type: ignore[arg-type]
    book = [ox.Trade(put, id=name) for name, put in puts.items()]
    answers = ox.price_book(book, fit.model, fit.market, greeks=True).rows
    print_table(answers)
    figure = overview(fit)
    figure.suptitle(f"Synthetic sample. {figure.get_suptitle()}")
    write_picture(figure, plot)
    print(f"\nThe smiles and the surface are drawn in {plot}")
    if any("failed" in answer for answer in answers):
        raise typer.Exit(1)
