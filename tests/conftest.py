from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """Other people's cohorts, kept beside the checkout because they may not be redistributed with it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real cohorts are not at ../shared/data")
    return folder
