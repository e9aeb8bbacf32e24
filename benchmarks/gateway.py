"""A real gateway on its own NATS and PostgreSQL, and results to fill it with."""

import contextlib
import gc
import tempfile
from datetime import timedelta
from pathlib import Path

import psutil
import tomli_w

from fabtir.runtime.settings import Settings
from fabtir_cli.embedded.nats import Nats
from fabtir_cli.embedded.postgres import Postgres
from tests.gateway.support import result, start_gateway

GASES = ("CF4", "C2F6", "C3F8", "CHF3", "NF3", "SF6", "SiF4", "COF2", "HF", "N2O")
SECOND, MINUTE, HOUR, DAY = (timedelta(seconds=seconds) for seconds in (1, 60, 3600, 86400))


@contextlib.asynccontextmanager
async def gateway(site, database_url=None):
    """Gives the gateway's `Api` and, without a `database_url`, the embedded server's process."""
    with contextlib.ExitStack() as servers:
        folder = Path(servers.enter_context(tempfile.TemporaryDirectory()))

        def start(server):
            server.child.start()
            servers.callback(server.child.stop)
            server.child.wait_until(server.ready)
            return server

        nats, process = start(Nats(folder / "nats", folder / "nats.log")), None
        if database_url is None:
            postgres = servers.enter_context(
                contextlib.closing(Postgres(folder / "postgres", folder / "postgres.log"))
            )
            database_url, process = (
                start(postgres).url(),
                psutil.Process(postgres.child.process.pid),
            )
        credentials = {"nats_url": nats.url, "nats_user": nats.user, "nats_password": nats.password}
        settings = Settings(
            site=folder / "site.toml", data_dir=folder, database_url=database_url, **credentials
        )
        async with start_gateway(settings, tomli_w.dumps(site)) as api:
            gc.freeze()  # as a service does when it starts
            gc.set_threshold(20_000)
            yield api, process


def readings(point, start, count, every_s):
    """Each covers nine tenths of its turn, so that there are gaps to estimate everywhere."""
    errors = {
        "sigma_ppm": 1,
        "detection_limit_ppm": 3,
        "reference_sigma_ppm": 2,
        "path_sigma_ppm": 1,
    }
    return [
        result(
            start + index * every_s * SECOND,
            0.9 * every_s,
            dict.fromkeys(GASES, {"ppm": index % 97} | errors),
            point,
        )
        for index in range(count)
    ]
