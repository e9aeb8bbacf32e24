"""Traceability: the scan archive, bundles for auditors, and reprocessing."""
