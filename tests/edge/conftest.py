import pytest

from support.home import Home


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Shared by a module's tests, which must leave it as it is."""
    with Home(tmp_path_factory.mktemp("home")) as made:
        yield made.build()
