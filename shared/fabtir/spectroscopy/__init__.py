"""Pure numerics: no files, no network, and no import of the rest of fabtir."""
