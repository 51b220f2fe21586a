import pytest

import opjax as ox
from tests.sweep.exotics import findings

pytestmark = pytest.mark.validate


def assert_honest(found):
    found = list(found)
    assert found and not [str(finding) for finding in found if not finding.is_honest]


@pytest.mark.parametrize(
    ("name", "has_dividends", "finer"),
    [("Merton", False, 2), ("Heston", False, 0), ("VarianceGamma", True, 0)],
)
def test_under_random_models(name, has_dividends, finer):
    assert_honest(findings(name, 0, 2, has_dividends=has_dividends, finer=finer))


def test_under_a_fitted_surface(shared):
    quotes = ox.read_quotes(shared / "market" / "sx5e_2010-03-01_vols.csv")
    assert_honest(findings("fit", 0, 1, ox.calibrate(ox.LocalVol, quotes)))
