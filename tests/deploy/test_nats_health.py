import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from fabtir_cli.embedded.nats import buffer_shortage
from tests.support import eventually

SCRIPT = Path(__file__).parents[2] / "deploy" / "nats" / "health.sh"


@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("wget"), reason="needs Linux and wget"
)
async def test_the_health_check_ends_a_server_that_a_failed_write_has_blocked(
    bus, nats_server, tmp_path
):
    server = psutil.Process(nats_server.child.process.pid)
    (tmp_path / "nats.pid").write_text(str(server.pid))
    check = [
        "sh",
        SCRIPT,
        f"http://{nats_server.monitor}/healthz",
        tmp_path / "nats.pid",
        tmp_path / "was-well",
    ]

    def well():
        return subprocess.run(check, check=False).returncode == 0

    await bus.jetstream.publish("fabtir.scan.a", b"stored")
    await eventually(
        lambda: (
            well()
            and (tmp_path / "was-well").stat().st_mtime
            > (tmp_path / "nats.pid").stat().st_mtime + 1
        )
    )
    server.rlimit(psutil.RLIMIT_FSIZE, (0, psutil.RLIM_INFINITY))
    with pytest.raises(TimeoutError):
        await bus.jetstream.publish("fabtir.scan.a", b"refused", timeout=1)
    await eventually(lambda: not well())
    await eventually(lambda: not nats_server.child.running)


async def test_the_store_is_not_limited_by_the_disk_that_was_free_at_the_start(bus, tmp_path):
    """Or a restart on a full disk would leave a limit of zero."""
    await bus.jetstream.add_stream(name="LARGE", max_bytes=2 * shutil.disk_usage(tmp_path).total)
    assert (await bus.jetstream.publish("LARGE", b"stored")).seq == 1


def test_buffers_that_would_outgrow_the_disk_are_named(tmp_path):
    free_mb = shutil.disk_usage(tmp_path).free // 2**20
    assert buffer_shortage(tmp_path, free_mb // 10) is None
    assert "buffers can grow to" in buffer_shortage(tmp_path, free_mb)
    with (tmp_path / "1.blk").open("wb") as held:
        held.truncate(3 * free_mb * 2**20)  # sparse
    assert buffer_shortage(tmp_path, free_mb) is None
