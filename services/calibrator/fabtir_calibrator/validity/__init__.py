"""What an instrument's checks add up to: its validity, its calibrations, and what is due."""
