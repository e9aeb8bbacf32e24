"""`fabtir roles`: give the services and Grafana their database roles, as the superuser."""

import argparse
import asyncio
from pathlib import Path

from sqlalchemy import text

from fabtir.errors import InputError
from fabtir.runtime import roles
from fabtir.runtime.settings import Settings
from fabtir_cli.operations import credentials, target


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="the passwords, from `fabtir secrets --roles`")
    parser.add_argument("--database-url", help="a superuser's (or FABTIR_DATABASE_URL)")
    parser.epilog = "Run it before the services start, and again after a restore."


def run(args: argparse.Namespace) -> None:
    passwords = credentials.role_passwords(args.folder)
    asyncio.run(_set_up(target.settings_by_url(args.database_url), passwords))
    print(f"These roles can log in: {', '.join(passwords)}")


async def _set_up(settings: Settings, passwords: dict[str, str]) -> None:
    async with target.transaction(settings) as connection:
        if await connection.scalar(text("SHOW is_superuser")) != "on":
            raise InputError("only a superuser can set up the roles; give such a user's URL")
        pooled = await connection.get_raw_connection()
        await roles.set_up(pooled.driver_connection, passwords)
