"""When checks run, their tolerances, and what a failed one does to the data."""

from fabtir.tomlfile import Table


class Quality(Table):
    pass
