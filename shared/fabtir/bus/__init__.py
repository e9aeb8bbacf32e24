"""NATS, as the services use it: durable publishing and consuming, broadcasts, and requests."""

from fabtir.bus.client import Bus
from fabtir.bus.consumer import consume
from fabtir.bus.rpc import ask, serve
from fabtir.bus.streams import ensure_streams

__all__ = ["Bus", "ask", "consume", "ensure_streams", "serve"]
