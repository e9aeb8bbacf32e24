"""The embedded stack: NATS, PostgreSQL and the four services as child processes."""
