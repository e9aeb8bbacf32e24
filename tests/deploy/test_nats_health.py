import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.support import eventually

SCRIPT = Path(__file__).parents[2] / "deploy" / "nats" / "health.sh"


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("wget"), reason="needs Linux and wget")
async def test_the_health_check_ends_a_server_that_a_failed_write_has_blocked(bus, nats_server, tmp_path):
    server = psutil.Process(nats_server.child.process.pid)
    (tmp_path / "nats.pid").write_text(str(server.pid))
    check = ["sh", SCRIPT, f"http://{nats_server.monitor}/healthz", tmp_path / "nats.pid", tmp_path / "was-well"]

    def well():
        return subprocess.run(check, check=False).returncode == 0

    await bus.jetstream.publish("fabtir.scan.a", b"stored")
    await eventually(
        lambda: well() and (tmp_path / "was-well").stat().st_mtime > (tmp_path / "nats.pid").stat().st_mtime + 1
    )
    server.rlimit(psutil.RLIMIT_FSIZE, (0, psutil.RLIM_INFINITY))
    with pytest.raises(TimeoutError):
        await bus.jetstream.publish("fabtir.scan.a", b"refused", timeout=1)
    await eventually(lambda: not well())
    await eventually(lambda: not nats_server.child.running)
