"""Running a site: its credentials, its backups, and finding what is wrong with it."""
