"""The acquirer service. Internal: not part of the public interface."""
