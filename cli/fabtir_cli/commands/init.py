"""`fabtir init`: a commented site file or campaign file, with its method; or one ready method."""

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
        "--campaign", action="store_true", help="write a campaign file (default: ./campaign.toml)"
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
    elif args.campaign:
        path = _file(args.path, "campaign")
        _write_with_method(path, "campaign/template.toml")
        print(f"Name your files and flow in it, then run: fabtir campaign {shlex.quote(str(path))}")
    else:
        path = _file(args.path, "site")
        _write_with_method(path, "site_template.toml")
        print(f"Start it with: fabtir up {shlex.quote(str(path))}")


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


def _write_with_method(path: Path, template_name: str) -> None:
    method_path = path.with_name(f"{_METHOD}.toml")
    if path == method_path:
        raise InputError(f"{path} is the name of the method file; call this file something else")
    _make_room(path)
    template = (resources.files("fabtir_cli") / template_name).read_text(encoding="utf-8")
    path.write_text(template.replace("METHOD_FILE", method_path.name), encoding="utf-8")
    print(f"Wrote {path}")
    if method_path.exists():
        print(f"Kept  {method_path}")
    else:
        method_path.write_text(ready_method(_METHOD), encoding="utf-8")
        print(f"Wrote {method_path}")
