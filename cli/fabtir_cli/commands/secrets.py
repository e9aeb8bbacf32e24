"""`fabtir secrets`: passwords, TLS certificates and each instrument's NATS credentials."""

import argparse
import os
from pathlib import Path

from fabtir.runtime.settings import load_settings
from fabtir.site import load_site
from fabtir_cli.operations import credentials


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, help="where they go; those that are there already are kept"
    )
    parser.add_argument(
        "--site",
        type=Path,
        help="its instruments get credentials (default: FABTIR_SITE or site.toml)",
    )
    parser.add_argument(
        "--hosts",
        default=os.environ.get("FABTIR_NATS_HOSTS", ""),
        help="names or addresses by which other machines reach NATS, "
        "separated by commas (or FABTIR_NATS_HOSTS)",
    )
    parser.add_argument(
        "--roles",
        action="store_true",
        help="give the services passwords for `fabtir roles`, in place of the superuser's",
    )


def run(args: argparse.Namespace) -> None:
    site = load_site(args.site or load_settings().site)
    hosts = [host.strip() for host in args.hosts.split(",") if host.strip()]
    instruments = [instrument.id for instrument in site.instruments]
    credentials.generate(args.folder, instruments, hosts, with_roles=args.roles)
    # No secret is printed, since a container's output goes to its log.
    print(
        f"The gateway's admin key is in {args.folder / 'services' / 'admin_key'}\n"
        "The password of Grafana's user 'admin' is in "
        f"{args.folder / 'grafana' / 'admin_password'}\n"
        f"Each instrument's credentials are in {credentials.instrument_folder(args.folder, 'ID')}"
    )
