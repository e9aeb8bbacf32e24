"""The deployment's files, as far as they can be judged without Docker, systemd or Grafana."""

import configparser
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fabtir.runtime.settings import Settings
from tests.deploy.compose import SERVICES
from tests.deploy.reader import DASHBOARDS, DEPLOY, expand

ROOT = DEPLOY.parent


def tool(name, *arguments):
    command = [shutil.which(name, path=Path(sys.executable).parent), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def is_setting(variable):
    name = variable.removeprefix("FABTIR_").lower()
    return name in Settings.model_fields or name.removesuffix("_file") in Settings.model_fields


def test_the_compose_files_follow_the_specification():
    tool(
        "check-jsonschema",
        "--builtin-schema=vendor.compose-spec",
        "docker-compose.yml",
        *DEPLOY.glob("compose.*.yml"),
    )


def test_the_dockerfile_lints_clean_and_ends_as_an_ordinary_user():
    tool("hadolint", "deploy/Dockerfile")
    assert re.findall(r"^USER (\d+)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE) == [
        "10001"
    ]


@pytest.mark.parametrize("name", sorted(SERVICES.keys() - {"secrets", "roles"}))
def test_each_service_is_pinned_watched_and_holds_no_password(name):
    service = SERVICES[name]
    assert "build" in service or re.search(r":\d+\.\d+\.\d+", service["image"])
    assert service["restart"] == "unless-stopped"
    assert service["healthcheck"]["test"]
    assert ("ports" in service) == (name in ("gateway", "grafana"))
    assert "container_name" not in service  # it would stop --scale
    assert not [
        key
        for key in service["environment"]
        if re.search("PASSWORD|KEY", key) and not key.endswith("_FILE")
    ]
    assert "secrets-private" not in str(service["volumes"])
    for party, holder in {"database": "timescaledb", "gateway": "gateway"}.items():
        assert (f"secrets-{party}" in str(service["volumes"])) == (name == holder)
    assert all(is_setting(key) for key in service["environment"] if key.startswith("FABTIR_"))


def test_the_systemd_unit_runs_an_acquirer_and_restarts_it():
    text = (DEPLOY / "systemd" / "fabtir-acquirer@.service").read_text()
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read_string(text)
    assert unit["Service"]["ExecStart"].endswith("/fabtir acquirer")
    assert unit["Service"]["Restart"] == "always"
    assert all(map(is_setting, re.findall(r"FABTIR_\w+", text)))


def test_every_dashboard_variable_is_quoted_by_grafana():
    assert set(DASHBOARDS) == {"fab", "tool", "abatement", "quality", "pipeline"}
    for dashboard in DASHBOARDS.values():
        variables = dashboard["templating"]["list"]
        queries = [target["rawSql"] for panel in dashboard["panels"] for target in panel["targets"]]
        for sql in (*queries, *(variable["query"] for variable in variables)):
            assert "'${" not in sql
            assert not re.search(
                r"\$|\[\[", expand(sql, {variable["name"]: ["x"] for variable in variables})
            ), sql
