"""`fabtir library`: the references of a running site, and the commands that work on local files."""

from fabtir_cli.commands.library.references import configure, run

__all__ = ["configure", "run"]
