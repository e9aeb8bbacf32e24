"""`fabtir calibrator`: the service by itself."""

import argparse

from fabtir.runtime.service import run_service
from fabtir_calibrator import service


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Settings come from FABTIR_* variables; see docs/reference/settings.md."


def run(args: argparse.Namespace) -> None:
    run_service("calibrator", service.run)
