"""The simulated fab that `fabtir demo` runs."""
