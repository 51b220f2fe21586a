import pytest

from opjax.io import read_quotes
from tests.io.layouts import text_of


@pytest.fixture
def read(tmp_path):
    """Reads quotes from a file of these bytes, this text or these rows."""

    def read(content, **options):
        content = text_of(content) if isinstance(content, list) else content
        path = tmp_path / "quotes.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_quotes(path, **options)

    return read
