"""A checkout's real compose file under Docker, with an override file that swaps its images."""

import contextlib
import json
import os
import uuid

import httpx
import yaml

from fabtir_cli.embedded.child import free_port
from tests.containers import images
from tests.containers.engine import ROOT, compose_command, docker, run
from tests.stack.process import EVER, until


class Project:
    """`variables` are those of a `.env` file. At the end, its logs are left in `folder`."""

    def __init__(self, folder, **variables):
        self.folder, self.name = folder, f"fabtir-test-{uuid.uuid4().hex[:8]}"
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.variables = {"FABTIR_GATEWAY_PORTS": port} | variables
        self.more_files = []
        self.use(ROOT, images.build()["fabtir"])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            (self.folder / f"{self.name}.log").write_text(self.compose("logs", "--timestamps"))
        finally:
            self.compose("down", "--volumes", "--remove-orphans", "--timeout=0")

    def use(self, checkout, image):
        """From now on, take this checkout's files, and this image for fabtir's own services."""
        self._checkout = checkout
        self.services = yaml.safe_load((checkout / "docker-compose.yml").read_text())["services"]
        self.override = {"services": {"grafana": {"profiles": ["has-no-stand-in"]}}}
        for name, service in self.services.items():
            if name == "grafana":
                continue
            chosen = image if "build" in service else images.build()[name]
            self.override["services"][name] = {"image": chosen, "pull_policy": "never"}
            if "network_mode" not in service:
                # Docker would ask the machine's name server for a container that is down.
                self.override["services"][name]["dns"] = ["127.0.0.1"]

    def compose(self, *arguments, **options):
        override = self.folder / f"{self.name}.yml"
        override.write_text(json.dumps(self.override, indent=2))
        files = [self._checkout / "docker-compose.yml", *self.more_files, override]
        # The developer's own `.env` and variables are left out.
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("FABTIR_", "COMPOSE_"))
        }
        return run(
            *compose_command(),
            f"--project-name={self.name}",
            f"--env-file={os.devnull}",
            *(f"--file={file}" for file in files),
            *arguments,
            env=environment | {name: str(value) for name, value in self.variables.items()},
            **options,
        )

    def up(self, *arguments):
        """Start, and wait for the compose file's own health checks."""
        self.compose("up", "--detach", *arguments)
        until(lambda: set(self.health().values()) == {"healthy"})
        self.key = self.secret("admin_key")

    def health(self):
        """Of each container that has a check."""
        ids = docker("ps", "-aq", f"--filter=label=com.docker.compose.project={self.name}").split()
        return {
            each["Name"].removeprefix(f"/{self.name}-"): each["State"]["Health"]["Status"]
            for each in json.loads(docker("inspect", *ids))
            if "Health" in each["State"]
        }

    def container(self, service, number=1):
        return f"{self.name}-{service}-{number}"

    def execute(self, service, *command, **options):
        return self.compose("exec", "-T", service, *command, **options)

    def secret(self, name):
        return self.execute("gateway", "cat", f"/secrets/services/{name}").strip()

    def metric(self, name, service, number=1):
        """The value of one of a container's metrics, by its name and labels."""
        ask = "import urllib.request as r; print(r.urlopen(input()).read().decode())"
        command = ("exec", "-i", self.container(service, number), "python", "-c", ask)
        metrics = docker(*command, input="http://127.0.0.1:8000/metrics")
        return float(metrics.partition(f"{name} ")[2].partition("\n")[0] or 0)

    def get(self, path, url=None, **params):
        """The answer's JSON, or `None` while the gateway is away."""
        with contextlib.suppress(httpx.TransportError):
            answer = httpx.get(
                f"{url or self.url}/api/v1/{path}",
                params=params,
                headers={"Authorization": f"Bearer {self.key}"},
                timeout=60,
                trust_env=False,
            )
            return None if answer.status_code == 503 else answer.raise_for_status().json()
        return None

    def measured(self, url=None, **period):
        """The measured kilograms and seconds of each point and gas."""
        answer = until(lambda: self.get("emissions", url, **EVER | period, group_by="point,gas"))
        return {
            (row["point"], row["gas"], figure): row[figure]
            for row in answer["rows"]
            for figure in ("measured_kg", "measured_s")
        }
