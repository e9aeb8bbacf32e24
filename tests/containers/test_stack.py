"""What the manual has a user do with docker-compose.yml and deploy/Dockerfile."""

import asyncio
import contextlib
import json

import asyncua
import psutil
import pytest
from cryptography.hazmat.primitives.serialization import Encoding
from pymodbus.client import ModbusTcpClient

from fabtir_cli.embedded.child import free_port
from tests.containers import images
from tests.containers.engine import DOMAIN, ROOT, CommandError, docker
from tests.containers.project import Project
from tests.faults.traffic import SCAN_S, Traffic
from tests.scada.test_servers import identity
from tests.stack.process import until

SCADA = """
[scada.modbus]
host = "0.0.0.0"

[scada.opcua]
host = "0.0.0.0"
certificate = "opcua.pem"
private_key = "opcua.key"
username = "scada"
password = "for the test"
"""


class Site:
    """A site whose instrument `files` measures just what the test gives it."""

    def __init__(self, folder):
        self.folder = folder / "site"
        self.folder.mkdir()
        self._traffic = Traffic(self.folder, poll_s=0.5)
        asyncio.run(self._traffic.next_scan())  # the background comes with it
        self.variables = {"FABTIR_SITE_DIR": self.folder, "FABTIR_SCAN_BUFFER_MB": 64}
        self.count = 0

    def measure(self, count):
        for _ in range(count):
            self._traffic.drop(asyncio.run(self._traffic.next_scan()), "files")
        self.count += count

    def totals(self, project, url=None):
        """Once every scan so far is counted, and no more than once."""
        key, wanted_s = ("files", "CF4", "measured_s"), SCAN_S * self.count
        until(lambda: project.measured(url).get(key, 0) > wanted_s - 1)
        totals = project.measured(url)
        assert totals[key] == pytest.approx(wanted_s)
        return totals

    @property
    def now(self):
        return self._traffic.scans[-1].end.isoformat()


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.fixture
def project(tmp_path, site):
    with Project(tmp_path, **site.variables) as made:
        yield made


def test_a_first_start_behind_a_proxy_gives_totals_and_a_restart_keeps_them(tmp_path):
    """With nothing prepared."""
    dead_proxy = {"httpProxy": "http://127.0.0.1:9", "httpsProxy": "http://127.0.0.1:9"}
    (tmp_path / "config.json").write_text(json.dumps({"proxies": {"default": dead_proxy}}))
    with Project(tmp_path, DOCKER_CONFIG=tmp_path) as project:
        project.up()
        assert project.execute("nats", "sh", "-c", "echo $http_proxy") == "http://127.0.0.1:9\n"
        until(lambda: len({point for point, *_ in project.measured()}) == 4)
        assert "ftir-roof" in project.execute("gateway", "fabtir", "status")
        key, before = project.key, project.measured()

        project.compose("down")
        project.up("--scale", "acquirer=0")
        after = project.measured()
        assert project.key == key
        for (point, gas, figure), seconds in before.items():
            if figure == "measured_s":
                assert after[point, gas, figure] >= seconds


def test_more_analyzers_and_gateways_share_the_work_and_agree(project, site):
    ports = two_free_ports_in_a_row()
    project.variables["FABTIR_GATEWAY_PORTS"] = "-".join(map(str, ports))
    project.up("--scale", "gateway=2", "--scale", "analyzer=2")

    def both_have_worked():
        site.measure(20)
        done = 'fabtir_messages_total{consumer="analyzer",outcome="done"}'
        return all(project.metric(done, "analyzer", number) for number in (1, 2))

    until(both_have_worked)
    first, second = (site.totals(project, f"http://127.0.0.1:{port}") for port in ports)
    assert first == second


def two_free_ports_in_a_row():
    while True:
        first = free_port()
        with contextlib.suppress(OSError):
            return first, free_port(wanted=first + 1)


def leave_scans_at_every_stage(project, site):
    """Some as results in NATS, some as scans there, and some in the spool."""
    for service in ("gateway", "analyzer", "nats"):
        project.compose("stop", service)
        site.measure(10)
        acquired = 'fabtir_scans_acquired_total{instrument="files",purpose="sample"}'
        until(lambda name=acquired: project.metric(name, "acquirer") >= site.count)


def test_the_volumes_keep_what_was_stored_and_what_was_waiting(project, site):
    project.up()
    site.measure(20)
    before, then = site.totals(project), site.now
    leave_scans_at_every_stage(project, site)
    project.compose("down")
    project.up()
    site.totals(project)
    assert project.measured(end=then) == pytest.approx(before, rel=1e-9)


def test_a_backup_restores_into_new_volumes(project, site):
    project.up()
    site.measure(20)
    before = site.totals(project)
    backup = project.execute("gateway", "fabtir", "backup", "-", text=False)
    restore = ("run", "--rm", "-T", "gateway", "fabtir", "restore", "-")
    with pytest.raises(CommandError, match="never overwrites"):
        project.compose(*restore, input=backup, text=False)

    project.compose("down", "--volumes")
    project.compose(*restore, input=backup, text=False)
    project.up("--scale", "acquirer=0")
    assert project.measured() == pytest.approx(before, rel=1e-12)
    project.up()  # with a new spool, so it reads the old files again
    site.measure(10)
    site.totals(project)


def test_an_upgrade_from_the_release_keeps_what_was_stored_and_what_was_waiting(
    project, site, tmp_path
):
    release = images.check_out_release(tmp_path / "release")
    project.use(release, images.fabtir(release, "release"))
    project.up()
    assert "0.1.0" in project.execute("gateway", "fabtir", "--version")
    site.measure(20)
    key, before, then = project.key, site.totals(project), site.now
    leave_scans_at_every_stage(project, site)

    project.use(ROOT, images.build()["fabtir"])
    project.up()
    assert "0.1.0" not in project.execute("gateway", "fabtir", "--version")
    site.measure(10)
    site.totals(project)
    assert project.key == key
    assert project.measured(end=then) == pytest.approx(before, rel=1e-9)


def test_nats_comes_back_by_itself_after_a_failed_write(project, site):
    project.up()
    site.measure(5)
    site.totals(project)
    [nats] = json.loads(docker("inspect", project.container("nats")))
    server = psutil.Process(nats["State"]["Pid"])
    server.rlimit(psutil.RLIMIT_FSIZE, (0, psutil.RLIM_INFINITY))
    site.measure(5)
    site.totals(project)
    assert not server.is_running()


def test_a_scada_reaches_the_gateway_on_the_published_ports(project, site):
    """Compose itself builds the gateway's image here, with the library that OPC UA needs."""
    certificate, key = identity("urn:fab:fabtir", Encoding.PEM)
    (site.folder / "opcua.pem").write_bytes(certificate)
    (site.folder / "opcua.key").write_bytes(key)
    with (site.folder / "site.toml").open("a") as file:
        file.write(SCADA)
    address = "127.0.0.57"  # the ports are fixed, and may be taken on 127.0.0.1
    project.variables["FABTIR_SCADA_BIND"] = address
    project.more_files.append(ROOT / "deploy" / "compose.scada.yml")
    project.override["services"]["gateway"] |= {
        "image": f"{DOMAIN}/fabtir:scada",
        "build": {"args": {"BASE": images.stand_in("python")}},
    }
    project.compose("build", "gateway")
    project.up()
    until(lambda: [each["problem"] for each in project.get("scada")["servers"]] == [None, None])

    with ModbusTcpClient(address, port=5020) as modbus:
        words = modbus.read_holding_registers(6, count=2).registers
        assert modbus.convert_from_registers(words, modbus.DATATYPE.FLOAT32) == pytest.approx(
            1234.5678
        )
    opcua = asyncua.Client(f"opc.tcp://{address}:4840", timeout=60)
    endpoints = asyncio.run(opcua.connect_and_get_server_endpoints())
    assert {each.SecurityMode.name for each in endpoints} == {"SignAndEncrypt"}
