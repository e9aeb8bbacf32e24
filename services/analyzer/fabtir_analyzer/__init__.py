"""The analyzer service. Internal: not part of the public interface."""
