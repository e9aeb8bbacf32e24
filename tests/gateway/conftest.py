import pytest

from tests.gateway.support import start_gateway


@pytest.fixture
async def api(settings):
    async with start_gateway(settings) as started:
        yield started
