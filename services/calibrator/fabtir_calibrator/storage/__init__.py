"""The calibrator's tables, and the records that every other part reads or writes."""
