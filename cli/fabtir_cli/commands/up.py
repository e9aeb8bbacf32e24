"""`fabtir up`: the embedded stack for a real site."""

import argparse
from pathlib import Path

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.methods import MethodDefinition, load_method
from fabtir.site import Site, load_site
from fabtir_acquirer.service import check_site
from fabtir_cli.embedded.stack import EmbeddedStack, claim


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "site", type=Path, metavar="SITE.toml", help="the site file; `fabtir init` writes one"
    )
    parser.add_argument(
        "--port", type=int, help="the gateway's port (default: the site file's, or a free one)"
    )
    parser.add_argument(
        "--data-dir", type=Path, help="where everything is stored (default: the site file's)"
    )


def run(args: argparse.Namespace) -> None:
    site = load_site(args.site)
    if not site.instruments:
        raise InputError(
            f"{args.site}: there is no [[instrument]]; `fabtir init` writes an example"
        )
    check_site(site)
    data_dir = args.data_dir or site.resolve(site.server.data_dir)
    _check_methods(site, first_start=not (data_dir / "postgres").exists())
    with claim(data_dir), EmbeddedStack(site, data_dir, port=args.port) as stack:
        stack.run(f"fabtir is running {site.name}.")


def _check_methods(site: Site, *, first_start: bool) -> None:
    """The calibrator would only log a mistake, and leave the scans waiting."""
    for path in (site.resolve(method.file) for method in site.methods):
        if first_start:
            load_method(path)
        else:  # its references may be in the database by now
            tomlfile.validate(MethodDefinition, tomlfile.read(path), str(path))
