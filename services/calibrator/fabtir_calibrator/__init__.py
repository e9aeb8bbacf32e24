"""The calibrator service. Internal: not part of the public interface."""
