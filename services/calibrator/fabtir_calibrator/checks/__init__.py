"""Quality checks: what each one asks of the instrument, and how its scans are judged."""
