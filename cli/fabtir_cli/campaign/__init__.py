"""A short test of one tool, from files to a report, with no server. See docs/campaign.md."""
