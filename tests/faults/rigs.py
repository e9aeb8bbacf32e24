"""Two whole stacks on loopback whose processes come back when they are killed."""

import asyncio
import contextlib
import json
import sys

import psutil

from fabtir.runtime.settings import Settings
from fabtir_cli.embedded.child import Child, free_port, http_get, kill_tree
from fabtir_cli.embedded.nats import MAX_STORE_BYTES, nats_server_path
from fabtir_cli.embedded.postgres import Postgres
from fabtir_cli.embedded.supervisor import Watched
from tests.stack.process import launch, user_environment
from tests.support import running

SERVICES = ("acquirer", "analyzer", "calibrator", "gateway")


class Embedded:
    """`fabtir up`, with its own supervisor."""

    servers = ("nats", "postgres")

    def __init__(self, folder):
        self._folder = folder
        self.data_dir = folder / "fabtir-data"
        self._launches = contextlib.ExitStack()

    async def __aenter__(self):
        await self._launch()
        return self

    async def __aexit__(self, *_):
        self._launches.close()

    async def _launch(self):
        starting = launch(self.data_dir, "up", self._folder / "site.toml")
        self._stack = await asyncio.to_thread(self._launches.enter_context, starting)
        self.url, self.environment = self._stack.state.url, self._stack.state.environment

    @property
    def names(self):
        return list(self._stack.state.children)

    def process(self, name):
        child = self._stack.state.children.get(name)
        return child and child.find()

    async def kill_everything(self):
        kill_tree(psutil.Process(self._stack.process.pid))
        self._stack.process.wait()
        await self._launch()


class Cluster:
    """The services as separate processes on three NATS nodes, with every stream on all three."""

    servers = ("nats-0", "nats-1", "nats-2")

    def __init__(self, folder):
        self._folder = folder
        self._exits = contextlib.AsyncExitStack()
        self._lost = set()

    async def __aenter__(self):
        ports, routes, gateway_port = (
            [free_port() for _ in range(3)],
            [free_port() for _ in range(3)],
            free_port(),
        )
        postgres = Postgres(self._folder / "postgres", self._folder / "logs" / "postgres.log")
        self._exits.callback(postgres.close)
        self.url = f"http://127.0.0.1:{gateway_port}"
        self.environment = {
            "FABTIR_SITE": str(self._folder / "site.toml"),
            "FABTIR_DATA_DIR": str(self._folder),
            "FABTIR_NATS_URL": ",".join(f"nats://127.0.0.1:{port}" for port in ports),
            "FABTIR_STREAM_REPLICAS": "3",
            "FABTIR_SCAN_BUFFER_MB": "256",
            "FABTIR_DATABASE_URL": postgres.url(),
            "FABTIR_ADMIN_KEY": "fabtir_" + "0" * 48,
        }
        children = [postgres.child, *(self._node(number, ports, routes) for number in range(3))]
        for name in SERVICES:
            port = {"FABTIR_PORT": str(gateway_port)} if name == "gateway" else {}
            options = {"env": user_environment() | self.environment | port}
            children.append(
                Child(name, [sys.executable, "-m", "fabtir_cli", name], self._log(name), options)
            )
        self._watched = {child.name: Watched(child) for child in children}
        for watched in self._watched.values():
            watched.start()
            self._exits.callback(watched.child.kill)
        await self._exits.enter_async_context(running(self._tend()))
        return self

    async def __aexit__(self, *failure):
        await self._exits.__aexit__(*failure)

    def process(self, name):
        child = self._watched[name].child
        return psutil.Process(child.process.pid) if child.running else None

    def lose(self, name):
        """Kill a node, and leave it down."""
        self._lost.add(name)
        self._watched[name].child.kill()

    async def _tend(self):
        while True:
            for name, watched in self._watched.items():
                if name not in self._lost:
                    await asyncio.to_thread(
                        watched.tend
                    )  # a paused node keeps its health check waiting
            await asyncio.sleep(0.2)

    def _node(self, number, ports, routes):
        name, monitor = f"nats-{number}", f"127.0.0.1:{free_port()}"
        config = {
            "server_name": name,
            "listen": f"127.0.0.1:{ports[number]}",
            "http": monitor,
            "jetstream": {"store_dir": str(self._folder / name), "max_file_store": MAX_STORE_BYTES},
            "cluster": {
                "name": "fabtir",
                "listen": f"127.0.0.1:{routes[number]}",
                "routes": [f"nats-route://127.0.0.1:{port}" for port in routes],
            },
        }
        path = self._folder / f"{name}.conf"
        path.write_text(json.dumps(config, indent=2))

        def failed_write():
            """The rule of docs/operations.md. A node is also unhealthy while it catches up."""
            _, answer = http_get(monitor, "/healthz") or (0, "")
            return answer if "write error" in answer else None

        return Child(
            name, [nats_server_path(), "--config", path], self._log(name), complaint=failed_write
        )

    def _log(self, name):
        return self._folder / "logs" / f"{name}.log"


def settings_of(rig):
    return Settings(
        **{name.removeprefix("FABTIR_").lower(): value for name, value in rig.environment.items()}
    )
