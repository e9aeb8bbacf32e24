import pytest

from tests.gateway.support import start_gateway


@pytest.fixture
def database_template(migrated_template):
    return migrated_template


@pytest.fixture
async def api(settings):
    async with start_gateway(settings) as started:
        yield started
