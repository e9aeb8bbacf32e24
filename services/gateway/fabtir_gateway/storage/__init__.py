"""The gateway's tables, one module a topic. Functions take a connection; the caller owns the transaction."""
