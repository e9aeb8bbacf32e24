"""What a service process stands on: its settings, clock, database, health and retries."""
