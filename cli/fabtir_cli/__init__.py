"""The `fabtir` command. Internal: only the command line is public."""
