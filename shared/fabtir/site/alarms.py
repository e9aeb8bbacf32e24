"""Alarm rules, and where alarms are sent."""

from fabtir.tomlfile import Table


class Alarms(Table):
    pass
