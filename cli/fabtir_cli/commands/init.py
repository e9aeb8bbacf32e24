"""`fabtir init`: a commented site file and its method, ready to run; or one ready method."""

import argparse
import shlex
import tomllib
from importlib import resources
from pathlib import Path

from fabtir.errors import InputError
from fabtir.methods.ready import ready_method, ready_methods
from fabtir_cli.output.terminal import print_table

_METHOD = "tool-exhaust"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path",
        type=Path,
        nargs="?",
        default=Path(),
        help="a folder, or the site file's name (default: ./site.toml)",
    )
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument(
        "--method", metavar="NAME", help="write only this ready method (default: ./NAME.toml)"
    )
    instead.add_argument(
        "--list-methods", action="store_true", help="list the ready methods, and write nothing"
    )


def run(args: argparse.Namespace) -> None:
    if args.list_methods:
        rows = (
            (name, tomllib.loads(ready_method(name))["description"]) for name in ready_methods()
        )
        print_table(("method", "for"), rows)
    elif args.method is not None:
        _write_method(ready_method(args.method), _file(args.path, args.method))
    else:
        _write_site(_file(args.path, "site"))


def _file(path: Path, name: str) -> Path:
    """The file to write: `path` if it names a TOML file, else NAME.toml in that folder."""
    return path if path.suffix.lower() == ".toml" else path / f"{name}.toml"


def _make_room(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists already; remove it, or name another place")
    path.parent.mkdir(parents=True, exist_ok=True)


def _write_method(text: str, path: Path) -> None:
    _make_room(path)
    path.write_text(text, encoding="utf-8")
    print(f"Wrote {path}")
    print(
        "Its references are modelled until you name or import measured ones; "
        "its comments say where that matters."
    )


def _write_site(site_path: Path) -> None:
    method_path = site_path.with_name(f"{_METHOD}.toml")
    if site_path == method_path:
        raise InputError(
            f"{site_path} is the name of the method file; call the site file something else"
        )
    _make_room(site_path)
    template = (resources.files("fabtir_cli") / "site_template.toml").read_text(encoding="utf-8")
    site_path.write_text(template.replace("METHOD_FILE", method_path.name), encoding="utf-8")
    print(f"Wrote {site_path}")
    if method_path.exists():
        print(f"Kept  {method_path}")
    else:
        method_path.write_text(ready_method(_METHOD), encoding="utf-8")
        print(f"Wrote {method_path}")
    print(f"Start it with: fabtir up {shlex.quote(str(site_path))}")
