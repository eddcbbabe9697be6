import pytest
from small_log import small_study

from labtuner.files.imports import Options, import_files
from labtuner.log import LogWriter


@pytest.fixture
def log(tmp_path):
    with LogWriter.create(tmp_path / "new.sqlite", small_study()) as writer:
        yield writer


@pytest.fixture
def take(log, tmp_path):
    """Imports text or bytes as a file."""

    def take(content, **options):
        (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return import_files(log, [tmp_path / "data.csv"], Options(**options))

    return take
