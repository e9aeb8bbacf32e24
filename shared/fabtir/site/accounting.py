"""How totals are computed unless a query says otherwise."""

from fabtir.tomlfile import Table


class Accounting(Table):
    pass
