import pytest

from tests.containers import engine, images


@pytest.fixture(scope="session", autouse=True)
def built_images():
    if reason := engine.obstacle():
        pytest.skip(reason)
    images.build()
