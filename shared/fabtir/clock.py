"""The clocks, at the path where programs import them."""

from fabtir.runtime.clock import Clock, SystemClock, VirtualClock

__all__ = ["Clock", "SystemClock", "VirtualClock"]
