"""`fabtir init`: a commented site file and its method, which work as they stand."""

import argparse
import shlex
from importlib import resources
from pathlib import Path

from fabtir.errors import InputError
from fabtir.methods.ready import ready_method

_METHOD = "tool-exhaust"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path", type=Path, nargs="?", default=Path(), help="a folder, or the site file's name (default: ./site.toml)"
    )


def run(args: argparse.Namespace) -> None:
    site_path = args.path if args.path.suffix.lower() == ".toml" else args.path / "site.toml"
    method_path = site_path.with_name(f"{_METHOD}.toml")
    if site_path == method_path:
        raise InputError(f"{site_path} is the name of the method file; call the site file something else")
    if site_path.exists():
        raise InputError(f"{site_path} exists already; remove it, or name another place")
    site_path.parent.mkdir(parents=True, exist_ok=True)
    template = resources.files("fabtir_cli").joinpath("site_template.toml").read_text(encoding="utf-8")
    site_path.write_text(template.replace("METHOD_FILE", method_path.name), encoding="utf-8")
    print(f"Wrote {site_path}")
    if method_path.exists():
        print(f"Kept  {method_path}")
    else:
        method_path.write_text(ready_method(_METHOD), encoding="utf-8")
        print(f"Wrote {method_path}")
    print(f"Start it with: fabtir up {shlex.quote(str(site_path))}")
