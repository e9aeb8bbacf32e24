"""A simulated fab, and instruments that measure it."""

from fabtir_acquirer.simulator.driver import Simulator
from fabtir_acquirer.simulator.fab import Fab, Run

__all__ = ["Fab", "Run", "Simulator"]
