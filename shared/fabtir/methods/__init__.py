"""Methods: how to turn scans into concentrations. See docs/methods.md."""

from fabtir.methods.definition import MethodDefinition
from fabtir.methods.loading import Resolver, load_method, parse_method
from fabtir.methods.method import Method

__all__ = ["Method", "MethodDefinition", "Resolver", "load_method", "parse_method"]
