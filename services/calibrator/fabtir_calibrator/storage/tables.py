"""The tables, as queries see them.

The migrations create them, with the triggers that keep records unchanged.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    DateTime,
    Double,
    Identity,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)
from sqlalchemy.dialects.postgresql import JSONB

SCHEMA = "calibrator"

metadata = MetaData(schema=SCHEMA)
_Time = DateTime(timezone=True)
_Json = JSONB(none_as_null=True)


def _table(name: str, primary_key: str, /, **column_types: Any) -> Table:
    """Declare a table. `primary_key` lists its columns, with spaces between.

    A column called `number` is counted up by the database, and gives the order of the rows.
    """
    columns = []
    for column, column_type in column_types.items():
        identity = [Identity()] if column == "number" else []
        in_key = column in primary_key.split()
        columns.append(Column(column, column_type, *identity, primary_key=in_key))
    return Table(name, metadata, *columns)


audit = _table(
    "audit",
    "number",
    number=BigInteger,
    event_id=Text,  # of another service's entry
    at=_Time,
    actor=Text,
    action=Text,
    target=Text,
    detail=Text,
)

# The latest event on each topic. It is kept until NATS has it, and after that to compare the next
# one with.
announcement = _table("announcement", "key", key=Text, kind=Text, message=_Json, sent=Boolean)

reference = _table(
    "reference",
    "id",
    id=Text,
    number=BigInteger,
    gas=Text,
    kind=Text,
    name=Text,
    stated=_Json,
    data=LargeBinary,
    description=_Json,
    preferred=Boolean,  # used for a gas whose method names no reference
    at=_Time,
    actor=Text,
)

method_version = _table(
    "method_version",
    "method version",
    method=Text,
    version=Text,
    bundle=LargeBinary,
    description=_Json,
    at=_Time,
    actor=Text,
)

validation = _table(
    "validation", "number", number=BigInteger, version=Text, passed=Boolean, report=_Json
)

activation = _table(
    "activation",
    "number",
    number=BigInteger,
    method=Text,
    version=Text,
    start=_Time,
    rollback=Boolean,
    at=_Time,
    actor=Text,
    reason=Text,
    instrument=Text,  # the only one that it holds for
)

characterization = _table(
    "characterization",
    "number",
    number=BigInteger,
    instrument=Text,
    actor=Text,
    requested_at=_Time,
    start=_Time,
    end=_Time,
    outcome=Text,
    summary=Text,
    method=Text,
    base_version=Text,
    draft_version=Text,
    scans=Integer,
    scanned_at=_Time,
    simulated=Boolean,
    traits=_Json,
    settings=_Json,  # the keys of `[instrument]` that it learnt
    residual_before=Double,
    residual_after=Double,
)

# What each of the site's method files held when it was last taken, and why it was last refused.
site_method = _table("site_method", "method", method=Text, fingerprint=Text, problem=Text)

check = _table(
    "quality_check",
    "id",
    id=Text,
    number=BigInteger,
    instrument=Text,
    kind=Text,
    series=Text,
    actor=Text,
    requested_at=_Time,
    plan=_Json,
    accepted=Boolean,  # by the acquirer
    heard_at=_Time,  # its time-out runs from here
    verdict=Text,
    summary=Text,
    figures=_Json,
    start=_Time,
    end=_Time,
    judged_at=_Time,
    # These two are the policy of the day, so that a new one does not rewrite the past.
    consequence=Text,
    reach_back_s=Double,
    method_version=Text,
    simulated=Boolean,
    reference_id=Text,
)

check_result = _table(
    "check_result", "check_id step index", check_id=Text, step=Text, index=Integer, result=_Json
)

# Each series' latest verdict and next due time. `validity.schedule` derives it from the checks.
series = _table(
    "series",
    "instrument name",
    instrument=Text,
    name=Text,
    kind=Text,
    scheduled_since=_Time,
    verdict=Text,
    check_id=Text,
    checked_at=_Time,
    due_at=_Time,
    overdue_at=_Time,
)

# People's rulings on validity.
ruling = _table(
    "ruling",
    "number",
    number=BigInteger,
    instrument=Text,
    state=Text,
    start=_Time,
    end=_Time,
    reason=Text,
    at=_Time,
    actor=Text,
)
