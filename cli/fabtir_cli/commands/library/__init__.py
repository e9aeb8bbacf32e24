"""`fabtir library`: the references of a running site, and reference files on this computer."""

from fabtir_cli.commands.library.references import configure, run

__all__ = ["configure", "run"]
