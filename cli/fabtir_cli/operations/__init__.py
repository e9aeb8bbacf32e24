"""Running a site: its credentials, its certificates and its backups."""
