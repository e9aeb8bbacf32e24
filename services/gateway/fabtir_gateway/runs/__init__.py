"""Process runs: reading them from CSV, storing them, and their totals and emission factors."""
