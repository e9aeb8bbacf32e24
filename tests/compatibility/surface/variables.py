"""The `FABTIR_*` variables of the services, the commands and the compose file."""

import re
import tempfile
from pathlib import Path

from fabtir import InputError
from fabtir.runtime.settings import Settings, load_settings
from tests.compatibility.surface.environment import only_variables
from tests.compatibility.surface.facts import ROOT, Facts
from tests.compatibility.surface.schemas import Walker

_QUOTED = re.compile(r'"(FABTIR_[A-Z_]*[A-Z])"')
_INTERPOLATED = re.compile(r"\$\{(FABTIR_\w+):-([^}]*)\}")


def collect() -> Facts:
    facts = Facts()
    _of_services(facts)
    _of_commands(facts)
    compose = (ROOT / "docker-compose.yml").read_text(encoding="utf-8")
    for variable, default in _INTERPOLATED.findall(compose):
        facts.add(f"compose {variable}", "default", default)
    return facts


def _of_services(facts: Facts) -> None:
    schema = Settings.model_json_schema()
    walker = Walker(facts, "input", schema.get("$defs", {}))
    prefix = Settings.model_config["env_prefix"]
    required = []
    for name, field in schema["properties"].items():
        variable = f"{prefix}{name}".upper()
        is_required = name in schema.get("required", ())
        walker.describe_field(variable, field, is_required)
        if is_required:
            required.append(variable)
        elif _can_come_from_a_file(variable):
            facts.add(f"{variable}_FILE", "exists", True)
    facts.add("variables", "empty means unset", Settings.model_config["env_ignore_empty"])
    facts.add("variables", "requires", sorted(required))


def _can_come_from_a_file(variable: str) -> bool:
    """Name a file that is not there, which is a mistake only if it is looked for."""
    with tempfile.TemporaryDirectory() as folder:
        missing = str(Path(folder, "missing"))
        try:
            with only_variables(**{f"{variable}_FILE": missing}):
                load_settings()
        except InputError as error:
            return missing in str(error)
    return False


def _of_commands(facts: Facts) -> None:
    """Add those that are read without `Settings`, as far as the source still names them."""
    described = facts.subjects()
    for folder in ("shared", "cli"):
        for path in (ROOT / folder).rglob("*.py"):
            named = set(_QUOTED.findall(path.read_text(encoding="utf-8")))
            for variable in named - described:
                facts.add(variable, "exists", True)
    for variable in described:
        if variable.startswith("FABTIR_"):
            facts.add(variable, "exists", True)  # so that one may move into `Settings`
