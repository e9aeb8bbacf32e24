"""Arguments that several commands share, and what they lead to."""
