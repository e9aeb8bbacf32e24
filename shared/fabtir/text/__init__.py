"""Text that people type and read: encodings, ids, times, messages and spreadsheets' cells."""
