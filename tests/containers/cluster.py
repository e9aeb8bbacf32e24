"""The compose stack with three NATS nodes, and with acquirers on a network of their own.

    acquirer-a, acquirer-b ── plant ── nats, nats-b, nats-c ── default ── the other services

It is a rig for `tests.faults.harness`, which reaches it through ports on loopback.
"""

import asyncio
import contextlib
import copy
import json
from pathlib import Path

import psutil

from fabtir_cli.embedded.child import free_port
from tests.containers.engine import docker, run
from tests.containers.project import Project
from tests.faults.harness import RECOVERY_S
from tests.support import eventually

NODES = ("nats", "nats-b", "nats-c")
ACQUIRERS = {"acquirer-a": "files", "acquirer-b": "files-b"}  # and the instrument of each
CENTRAL = ("analyzer", "calibrator", "gateway")
PORTS = {"clients": 4222, "routes": 6222, "database": 5432}
SCAN_BUFFER_MB = 8  # the least, so that an outage can outlast it in a minute

_NODE_CONFIG = Path(__file__).with_name("node.conf")


class Containers:
    servers = (*NODES, "timescaledb")

    def __init__(self, folder):
        """The site is in `folder / "site"`."""
        self.project = Project(
            folder,
            FABTIR_SITE_DIR=folder / "site",
            FABTIR_INSTRUMENTS="files-twin",
            FABTIR_NATS_HOSTS=",".join(NODES),
            FABTIR_SCAN_BUFFER_MB=SCAN_BUFFER_MB,
        )
        self.url = self.project.url
        self._ports = {name: free_port() for name in self.servers}
        self._rewrite(self.project.override)

    async def __aenter__(self):
        with contextlib.ExitStack() as made:
            made.enter_context(self.project)
            await asyncio.to_thread(self.project.up)
            self.environment = await asyncio.to_thread(self._environment)
            self._made = made.pop_all()
        return self

    async def __aexit__(self, *_):
        self._made.close()

    async def command(self, *words, name):
        """One of Docker's commands, on a service's container."""
        return await asyncio.to_thread(docker, *words, self.project.container(name))

    async def replace(self, name):
        """Start a node anew, with an empty volume."""
        await self.command("rm", "--force", name=name)
        await asyncio.to_thread(docker, "volume", "rm", f"{self.project.name}_{name}")
        await asyncio.to_thread(self.project.compose, "up", "--detach", "--no-deps", name)

    async def inspect(self, name):
        [found] = json.loads(await self.command("inspect", name=name))
        return found

    async def process(self, name):
        """A container's first process. Docker takes its death for a crash, and starts another."""
        if pid := (await self.inspect(name))["State"]["Pid"]:
            with contextlib.suppress(psutil.NoSuchProcess):
                return psutil.Process(pid)
        await asyncio.sleep(1)  # Docker is waiting to start it again
        return None

    @contextlib.asynccontextmanager
    async def dropping(self, name, link, directions):
        """Silently drop a link's packets, within that container's network namespace alone."""
        rules = f"tcp sport {PORTS[link]} drop; tcp dport {PORTS[link]} drop;"
        chains = (
            f"chain {hook} {{ type filter hook {hook} priority 0; {rules} }};"
            for hook in directions
        )
        with await eventually(lambda: self._namespace(name), RECOVERY_S) as namespace:
            entering = ("nsenter", f"--net=/proc/self/fd/{namespace.fileno()}", "nft")

            def nft(text):
                return asyncio.to_thread(run, *entering, text, pass_fds=[namespace.fileno()])

            await nft(f"table inet cut {{ {' '.join(chains)} }}")
            try:
                yield
            finally:
                await nft("delete table inet cut")

    async def _namespace(self, name):
        """As an open file, which stays this container's even if its process id is used again."""
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            if process := await self.process(name):
                namespace = Path(f"/proc/{process.pid}/ns/net").open("rb")  # noqa: SIM115
                if process.is_running():
                    return namespace
                namespace.close()
        return None

    def _rewrite(self, override):
        services, real = override["services"], self.project.services
        override["networks"] = {"plant": {"internal": True}}
        override["volumes"] = {name: {} for name in (*NODES, *ACQUIRERS)}
        services["timescaledb"]["ports"] = [f"127.0.0.1:{self._ports['timescaledb']}:5432"]
        clustered = {
            "FABTIR_NATS_URL": ",".join(f"tls://{node}:4222" for node in NODES),
            "FABTIR_STREAM_REPLICAS": "3",
        }
        for name in (*CENTRAL, "acquirer"):
            services[name]["environment"] = clustered
        swapped = copy.deepcopy(services)
        for node in NODES:
            services[node] = real["nats"] | swapped["nats"] | self._node(node, real["nats"])
        for name, instrument in ACQUIRERS.items():
            own = _acquirer(name, instrument, real["acquirer"], clustered)
            services[name] = real["acquirer"] | swapped["acquirer"] | own

    def _node(self, node, real):
        mounts = [mount for mount in real["volumes"] if not mount.endswith(":/data")]
        return {
            "command": ["nats-server", "--config", "/etc/nats/node.conf"],
            "environment": real["environment"] | {"NODE": node},
            "volumes": [*mounts, f"{node}:/data", f"{_NODE_CONFIG}:/etc/nats/node.conf:ro"],
            "networks": ["default", "plant"],
            "ports": [f"127.0.0.1:{self._ports[node]}:4222"],
        }

    def _environment(self):
        authority = self.project.folder / "ca.pem"
        authority.write_text(self.project.secret("ca.pem"))
        password = self.project.execute("timescaledb", "cat", "/secrets/database/password").strip()
        database = f"127.0.0.1:{self._ports['timescaledb']}"
        return {
            "FABTIR_NATS_URL": ",".join(f"tls://127.0.0.1:{self._ports[node]}" for node in NODES),
            "FABTIR_NATS_USER": "fabtir",
            "FABTIR_NATS_PASSWORD": self.project.secret("nats_password"),
            "FABTIR_NATS_CA_FILE": authority,
            "FABTIR_SCAN_BUFFER_MB": SCAN_BUFFER_MB,
            "FABTIR_DATABASE_URL": f"postgresql://fabtir:{password}@{database}/fabtir",
            "FABTIR_ADMIN_KEY": self.project.key,
        }


def _acquirer(name, instrument, real, clustered):
    """As on an instrument's own PC: with that instrument's login, and no way to the database."""
    own_files = f"/secrets/private/instruments/{instrument}"
    login = {
        "FABTIR_INSTRUMENTS": instrument,
        "FABTIR_NATS_USER": f"instrument-{instrument}",
        "FABTIR_NATS_PASSWORD_FILE": f"{own_files}/nats_password",
        "FABTIR_NATS_CA_FILE": f"{own_files}/ca.pem",
    }
    site = real["volumes"][0]
    return {
        "environment": real["environment"] | clustered | login,
        "volumes": [site, "secrets-private:/secrets/private:ro", f"{name}:/data"],
        "networks": ["plant"],
    }
