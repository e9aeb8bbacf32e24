"""The page of environment variables."""

import re

from pydantic_core import to_jsonable_python

from fabtir.runtime.settings import Settings, is_setting
from tests.docs.pages import ROOT
from tests.docs.reference.markdown import document, sentence, table
from tests.docs.reference.values import accepted, written

# These two kinds have no model that could describe them.
_OF_COMMANDS = {
    "FABTIR_URL": "The gateway's address, in place of `--url`.",
    "FABTIR_KEY": "An API key, in place of `--key`.",
    "FABTIR_CA_FILE": "The private authority of the gateway's certificate, as `--ca-file`.",
    "FABTIR_NATS_HOSTS": "In place of `fabtir secrets --hosts`.",
}
_OF_COMPOSE = {
    "FABTIR_BIND": "The address on which the gateway and Grafana are published.",
    "FABTIR_GATEWAY_PORTS": "The gateway's published port, or a range for several gateways.",
    "FABTIR_GRAFANA_PORT": "The port on which Grafana is published.",
    "FABTIR_INSTRUMENTS": "The instruments that the `acquirer` container runs. If unset, all.",
    "FABTIR_LOG_LEVEL": "That of fabtir's services.",
    "FABTIR_NATS_HOSTS": (
        "The names or addresses by which other machines reach this one, with commas between them."
    ),
    "FABTIR_SCAN_BUFFER_MB": (
        "How much of scans NATS holds while the analyzers are away. "
        "Leave 3 times this on its disk; nothing checks that."
    ),
    "FABTIR_SITE_DIR": (
        "The folder of `site.toml` and its methods. User 10001 must be able to read it."
    ),
    "FABTIR_TLS_CERT_FILE": (
        "The gateway's certificate, as its container sees it: "
        "`/site/fab.pem` is `fab.pem` in `FABTIR_SITE_DIR`."
    ),
    "FABTIR_TLS_KEY_FILE": "That certificate's key, in the same way.",
    "NATS_SYNC_INTERVAL": "How often NATS syncs to disk, such as `500ms` or `2m`; or `always`.",
    "WEBHOOK_SECRET": (
        'For a webhook with `secret_env = "WEBHOOK_SECRET"`. '
        "Put other secrets in files within `FABTIR_SITE_DIR`."
    ),
}


def page() -> str:
    return document(
        "Settings",
        "## Variables of the services",
        "`fabtir acquirer`, `fabtir analyzer`, `fabtir calibrator` and `fabtir gateway` each run "
        "one service, and take no flags. `fabtir up` and `fabtir demo` set these variables by "
        "themselves. An empty one counts as unset. A *secret* can come from a file instead, as "
        "with `FABTIR_ADMIN_KEY_FILE=/path`.",
        table(("Variable", "Default", "Takes", "Meaning"), _of_services()),
        "## Variables of the commands",
        table(("Variable", "Meaning"), ((f"`{n}`", text) for n, text in _OF_COMMANDS.items())),
        "## Variables of the compose file",
        "Set them in `.env`, beside `docker-compose.yml`.",
        table(("Variable", "Default", "Meaning"), _of_compose()),
    )


def _of_services() -> list[list[str]]:
    schemas = Settings.model_json_schema()["properties"]
    rows = []
    for name, field in Settings.model_fields.items():
        variable = f"FABTIR_{name.upper()}"
        default = written(to_jsonable_python(field.default)).strip('"')
        takes = "secret" if is_setting(f"{variable}_FILE") else accepted(schemas[name], {})
        rows.append(
            [f"`{variable}`", default and f"`{default}`", takes, sentence(field.description)]
        )
    return rows


def _of_compose() -> list[list[str]]:
    compose = (ROOT / "docker-compose.yml").read_text(encoding="utf-8")
    defaults = dict(re.findall(r"\$\{(\w+):-([^}]*)\}", compose))
    return [
        [f"`{name}`", default and f"`{default}`", sentence(_OF_COMPOSE.get(name))]
        for name, default in sorted(defaults.items())
    ]
