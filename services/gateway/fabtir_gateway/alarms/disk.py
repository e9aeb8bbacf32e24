"""The room on the data folder's disk. Under `fabtir up`, NATS and PostgreSQL write there."""

import shutil

from fabtir_gateway.alarms.watches import AlarmEvidence, ObservedPeriod, Watches, WatchKey
from fabtir_gateway.context import Gateway

_KEY = WatchKey("disk", "gateway")
_CLEARS_AT = 1.5  # of the rule's `below_gb`, since a database frees and takes room all the time


def shortage(gateway: Gateway, margin: float = 1.0) -> AlarmEvidence | None:
    """What to say if the disk is short of room. A gateway with no data folder has no disk."""
    below_gb = gateway.site.alarms.disk.below_gb
    folder = gateway.settings.data_dir
    try:
        free_gb = shutil.disk_usage(folder).free / 1e9
    except OSError:
        return None
    if free_gb >= margin * below_gb:
        return None
    message = f"the disk of {folder} has only {free_gb:.2f} GB free"
    return AlarmEvidence(message, value=free_gb, threshold=below_gb, unit="GB")


def judge_disk(gateway: Gateway, watches: Watches, when: ObservedPeriod) -> None:
    rule = gateway.site.alarms.disk
    if evidence := shortage(gateway):
        watches.bad(_KEY, rule, when, evidence)
    elif shortage(gateway, _CLEARS_AT):
        watches.between(_KEY)
    else:
        watches.good(_KEY, rule, when)
