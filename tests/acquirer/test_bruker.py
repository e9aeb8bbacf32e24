import pytest

from fabtir.messages.instrument import Pause, Resume, TakeBackground
from fabtir.runtime.clock import SystemClock
from tests.acquirer.mocks import MISCHIEF, BrukerWebMock, OpusMock
from tests.acquirer.rig import Rig, having, number_of, opus_file, until


class Impatient(SystemClock):
    async def sleep(self, seconds):
        await super().sleep(seconds / 1000)


@pytest.fixture
async def web():
    async with BrukerWebMock() as mock:
        yield mock


@pytest.fixture
async def opus(tmp_path):
    async with OpusMock(tmp_path) as mock:
        yield mock


@pytest.fixture(params=["web", "opus"])
def mock(request):
    return request.getfixturevalue(request.param)


def rig_for(mock, folder, keys=None, **options):
    return Rig.of(folder, mock.options() | options, Impatient(), **keys or {})


async def test_never_the_previous_file(web, tmp_path):
    rig = rig_for(web, tmp_path)
    await until(rig, lambda: len(rig.samples) == 3)
    assert [number_of(scan) for scan in rig.samples] == [1, 2, 3]
    assert rig.samples[0].end == rig.samples[1].start


@pytest.mark.parametrize("naming", ['"{path}" 1', '"{path}"', "{path} 1", "{path} 12", "{path}"])
async def test_opus_may_name_its_file_with_or_without_quotes_and_a_copy(opus, tmp_path, naming):
    opus.naming = naming
    rig = rig_for(opus, tmp_path)
    await until(rig, lambda: rig.samples)
    assert number_of(rig.samples[0]) == opus.count


async def test_a_pasted_command_keeps_its_settings_and_takes_our_sweeps(web, tmp_path):
    pasted = "http://10.10.0.1/cmd.htm?WRK=3&NSS=99&RES=0.5&SNM=fab%20gas&APT=0x0FA0"
    rig = rig_for(web, tmp_path, {"coadd": 4}, parameters=pasted)
    await until(rig, lambda: rig.samples)
    assert "/cmd.htm?WRK=1&NSS=4&RES=0.5&SNM=fab gas&APT=0x0FA0" in web.requests


async def test_a_link_is_followed_on_the_spectrometer_alone(web, tmp_path):
    async with BrukerWebMock() as other:
        web.link = f"http://127.0.0.1:{other.port}/data/last.0"
        rig = rig_for(web, tmp_path)
        await until(rig, lambda: rig.samples)
    assert not other.requests


@pytest.mark.parametrize("mischief", MISCHIEF)
@pytest.mark.parametrize(
    ("name", "target"),
    [("web", "stat.htm"), ("web", "datafile.htm"), ("web", "last.0"), ("opus", "MeasureSample")],
)
async def test_it_outlives_bad_replies(web, opus, tmp_path, name, target, mischief):
    mock = {"web": web, "opus": opus}[name]
    rig = rig_for(
        mock, tmp_path, **{"timeout_s": 0.4, "max_sweep_s": 0.1} if mischief == "hang" else {}
    )
    await until(rig, lambda: rig.samples)
    mock.mischief = mischief
    mock.target = target
    await rig.station.step()
    heartbeat = rig.station.heartbeat()
    assert len(rig.samples) == 1
    assert rig.dead or (
        heartbeat.state == "fault" and ("127.0.0.1" in heartbeat.last_error or name == "opus")
    )
    mock.mischief = None
    await until(rig, lambda: len(rig.samples) == 2)
    assert number_of(rig.samples[1]) == mock.count
    assert rig.samples[1].start > rig.samples[0].end
    assert rig.station.heartbeat().last_error is None


async def test_a_spectrometer_that_does_not_measure_is_a_fault(mock, tmp_path):
    rig = rig_for(mock, tmp_path, timeout_s=0.5, max_sweep_s=0.1)
    await until(rig, lambda: rig.samples)
    mock.stuck = True
    await rig.station.step()
    assert len(rig.samples) == 1
    assert rig.station.heartbeat().state == "fault"


async def test_it_keeps_trying_a_spectrometer_that_is_off(mock, tmp_path):
    rig = rig_for(mock, tmp_path)
    await mock.__aexit__()
    for _ in range(8):
        await rig.station.step()
    assert f"127.0.0.1:{mock.port}" in rig.station.heartbeat().last_error
    await mock.__aenter__()
    await until(rig, lambda: rig.samples)


async def test_a_file_with_no_interferogram_is_a_dead_letter(web, tmp_path):
    web.measure = lambda: opus_file(None, web.count)
    rig = rig_for(web, tmp_path)
    await until(rig, lambda: rig.dead)
    assert "holds no sample interferogram" in rig.dead[0].cause


async def test_a_background_by_hand_serves_after_a_restart(opus, tmp_path):
    rig = rig_for(opus, tmp_path, {"coadd": 3, "background_coadd": 6})
    await rig.ask(Pause)
    await rig.ask(TakeBackground)
    for _ in range(3):
        await rig.station.step()
    (background,) = rig.sent
    assert any("NSS=6" in request for request in opus.requests)
    await rig.ask(Resume)
    rig.restart()
    await until(rig, lambda: rig.samples)
    assert rig.samples[0].background_id == background.scan_id
    assert having(rig.sent, "background") == [background, background]
