"""Methods: how to turn scans into concentrations. See docs/methods.md."""

from fabtir.methods.definition import MethodDefinition
from fabtir.methods.method import Method, Resolver, load_method, parse_method

__all__ = ["Method", "MethodDefinition", "Resolver", "load_method", "parse_method"]
