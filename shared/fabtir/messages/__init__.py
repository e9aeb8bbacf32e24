"""What the services say to each other over NATS, one module a topic.

`docs/architecture.md` has the wire format.
"""
