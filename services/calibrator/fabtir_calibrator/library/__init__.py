"""Stored references and method versions."""
