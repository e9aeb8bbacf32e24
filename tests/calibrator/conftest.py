import pytest

from tests.calibrator.rig import start_rig


@pytest.fixture
async def rig(settings):
    async with start_rig(settings) as started:
        yield started
