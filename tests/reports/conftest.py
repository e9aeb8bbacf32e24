import pytest

from tests.gateway.support import SITE, start_gateway


@pytest.fixture
def database_template(migrated_template):
    return migrated_template


@pytest.fixture
async def api(settings):
    site = 'name = "Fab 7"\ntimezone = "Europe/Berlin"\n' + SITE
    async with start_gateway(settings, site) as started:
        yield started
