"""Alarms: conditions on live data, their state in the database, and their webhooks."""
