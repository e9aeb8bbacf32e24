"""Making and undoing corrections, and showing what they do. docs/corrections.md has the rules."""
