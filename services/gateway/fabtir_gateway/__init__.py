"""The gateway service. Internal: not part of the public interface."""
