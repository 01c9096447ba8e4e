import pytest

from tests.support.namespaces import Namespaces
from tests.support.wheel import install_wheel


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    """Each xdist worker makes its own, so that they share nothing."""
    return install_wheel(tmp_path_factory.mktemp("wheel"))


@pytest.fixture
def namespaces(site):
    # On the site's stack and before its processes, so that those are ended first.
    return site.enter_context(Namespaces(site.folder))
