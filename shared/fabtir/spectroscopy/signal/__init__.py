"""From what an instrument delivers to the observation that an engine fits."""
