"""The gateway's tables, one module a topic.

A function that takes a connection works in its caller's transaction. One that takes an engine
opens its own.
"""
