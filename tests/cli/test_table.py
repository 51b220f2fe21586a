import pytest

from opjax.cli._table import print_table, print_totals, supported


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (7.96556746, 3e-4, "7.9656"),
        (7.96556746, 1e-12, "7.965567"),
        (7.96556746, 0.2, "8.0"),
        (1234.5, 40.0, "1230"),
        (-2e-9, 1e-5, "0.00000"),
        (3.21e-14, 1e-15, "3.2e-14"),
        (1234567.891, 1e-6, "1,234,567.89"),
        (0.0, 0.0, "0"),
    ],
)
def test_a_figure_ends_where_its_error_begins(value, error, text):
    assert supported(value, error) == text


def test_each_column_follows_its_own_error_and_a_rough_row_is_marked(capsys):
    row = {"id": "a", "price": 1.23456, "error": 0.03, "delta": 0.54321, "delta_error": 2e-3}
    print_table([row | {"quantity": 100, "value": 123.456, "warning": "too rough"}])
    print_totals({"value": 123.456, "error": 3.0, "delta": 54.321, "delta_error": 0.2})
    _, line, _, total = capsys.readouterr().out.splitlines()
    assert " ".join(line.split()) == "a 1.23 3.0e-02 0.543 100 123 warning: too rough"
    assert total == "total: value 123, error 3.0e+00, delta 54.3"
