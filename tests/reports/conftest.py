import pytest

from tests.gateway.support import SITE, start_gateway


@pytest.fixture
async def api(settings):
    async with start_gateway(
        settings, 'name = "Fab 7"\ntimezone = "Europe/Berlin"\n' + SITE
    ) as started:
        yield started
