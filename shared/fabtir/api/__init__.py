"""The bodies of the REST API, which the gateway and the Python client share.

Every body that a route or a call of `fabtir.Client` takes or returns can be imported from here,
under the name that it has in `/openapi.json`. Those that only the API uses are defined here, one
module a resource. The rest also travel over NATS or stand in a site file, and are defined there.
"""

from fabtir.api.abatement import AbatementPerformance, AbatementQuery, GasRemoval, UnitPerformance
from fabtir.api.alarms import (
    Acknowledgement,
    Alarm,
    ChannelTest,
    Delivery,
    Loss,
    Notification,
    Pipeline,
    Stage,
)
from fabtir.api.closed import Cause, ClosedPeriod, MovedFigure
from fabtir.api.corrections import (
    Correction,
    CorrectionEffect,
    CorrectionOrder,
    GasAmount,
    GasChange,
    Retaking,
    TotalChange,
    Undoing,
)
from fabtir.api.dead_letters import DeadLetterInfo
from fabtir.api.emissions import EmissionRow, Emissions, EmissionsQuery, Rules, RulesQuery, Total
from fabtir.api.filings import ClosingOrder, Filing, PeriodRecord
from fabtir.api.instruments import InstrumentInfo
from fabtir.api.keys import Caller, CreatedKey, Key, NewKey, Session
from fabtir.api.readings import GasValue, LiveMessage, Reading
from fabtir.api.reports import (
    Abated,
    EmissionFactor,
    InputGas,
    ReportFormat,
    ReportQuery,
    StackGas,
    StackPeriod,
    StackTest,
    Worksheet,
)
from fabtir.api.reprocessing import Reach, Reprocessing, ReprocessingOrder
from fabtir.api.runs import (
    Factors,
    FactorsQuery,
    GasFactors,
    NewRuns,
    Run,
    RunFactors,
    RunsStored,
    StoredRun,
)
from fabtir.api.scada import ScadaMap, ScadaServer, ScadaTag
from fabtir.api.scans import ArchiveUse, FileFit, ScanFit, ScanTrace, Signal
from fabtir.api.series import GasSeries, Period, Series
from fabtir.api.site import (
    PointInfo,
    SiteChange,
    SiteEdit,
    SiteEffect,
    SiteInfo,
    SiteStanding,
    SiteVersion,
)
from fabtir.api.zones import EarlierZone
from fabtir.bodies import Page, Problem
from fabtir.flow import Flow, StatedFlow
from fabtir.messages.analysis import Candidate, FitCurves
from fabtir.messages.checks import (
    Chart,
    ChartPoint,
    ChartQuery,
    Check,
    CheckDetail,
    CheckOrder,
    CheckQuery,
    CheckScan,
    Figure,
    OutsideCheck,
    SeriesState,
)
from fabtir.messages.events import ValidityPeriod
from fabtir.messages.instrument import Accepted, Heartbeat
from fabtir.messages.library import (
    CurveQuery,
    Finding,
    Inspection,
    LibraryAuditQuery,
    Preference,
    Recording,
    Reference,
    ReferenceComparison,
    ReferenceCurve,
    ReferenceQuery,
    Upload,
)
from fabtir.messages.results import GasReading, Result
from fabtir.messages.scans import CheckTag
from fabtir.messages.site import MethodEdit, ServiceState
from fabtir.messages.traits import (
    CharacterizationOrder,
    CharacterizationQuery,
    CharacterizationRun,
    InstrumentTrait,
)
from fabtir.messages.validity import AuditQuery, AuditRecord, InstrumentValidity, Ruling
from fabtir.messages.versions import (
    ActivationOrder,
    ActivationRecord,
    Draft,
    MethodGas,
    MethodState,
    MethodVersion,
    MethodVersionDetail,
    Rollback,
    Validation,
    ValidationOrder,
)
from fabtir.site.accounting import Accounting
from fabtir.site.ducting import Abatement, Stack, Tool
from fabtir.site.faults import Fault
from fabtir.site.quality import QualityCheck
from fabtir.spectroscopy.data import Cell, Optics
from fabtir.text.times import When

__all__ = [
    "Abated",
    "Abatement",
    "AbatementPerformance",
    "AbatementQuery",
    "Accepted",
    "Accounting",
    "Acknowledgement",
    "ActivationOrder",
    "ActivationRecord",
    "Alarm",
    "ArchiveUse",
    "AuditQuery",
    "AuditRecord",
    "Caller",
    "Candidate",
    "Cause",
    "Cell",
    "ChannelTest",
    "CharacterizationOrder",
    "CharacterizationQuery",
    "CharacterizationRun",
    "Chart",
    "ChartPoint",
    "ChartQuery",
    "Check",
    "CheckDetail",
    "CheckOrder",
    "CheckQuery",
    "CheckScan",
    "CheckTag",
    "ClosedPeriod",
    "ClosingOrder",
    "Correction",
    "CorrectionEffect",
    "CorrectionOrder",
    "CreatedKey",
    "CurveQuery",
    "DeadLetterInfo",
    "Delivery",
    "Draft",
    "EarlierZone",
    "EmissionFactor",
    "EmissionRow",
    "Emissions",
    "EmissionsQuery",
    "Factors",
    "FactorsQuery",
    "Fault",
    "Figure",
    "FileFit",
    "Filing",
    "Finding",
    "FitCurves",
    "Flow",
    "GasAmount",
    "GasChange",
    "GasFactors",
    "GasReading",
    "GasRemoval",
    "GasSeries",
    "GasValue",
    "Heartbeat",
    "InputGas",
    "Inspection",
    "InstrumentInfo",
    "InstrumentTrait",
    "InstrumentValidity",
    "Key",
    "LibraryAuditQuery",
    "LiveMessage",
    "Loss",
    "MethodEdit",
    "MethodGas",
    "MethodState",
    "MethodVersion",
    "MethodVersionDetail",
    "MovedFigure",
    "NewKey",
    "NewRuns",
    "Notification",
    "Optics",
    "OutsideCheck",
    "Page",
    "Period",
    "PeriodRecord",
    "Pipeline",
    "PointInfo",
    "Preference",
    "Problem",
    "QualityCheck",
    "Reach",
    "Reading",
    "Recording",
    "Reference",
    "ReferenceComparison",
    "ReferenceCurve",
    "ReferenceQuery",
    "ReportFormat",
    "ReportQuery",
    "Reprocessing",
    "ReprocessingOrder",
    "Result",
    "Retaking",
    "Rollback",
    "Rules",
    "RulesQuery",
    "Ruling",
    "Run",
    "RunFactors",
    "RunsStored",
    "ScadaMap",
    "ScadaServer",
    "ScadaTag",
    "ScanFit",
    "ScanTrace",
    "Series",
    "SeriesState",
    "ServiceState",
    "Session",
    "Signal",
    "SiteChange",
    "SiteEdit",
    "SiteEffect",
    "SiteInfo",
    "SiteStanding",
    "SiteVersion",
    "Stack",
    "StackGas",
    "StackPeriod",
    "StackTest",
    "Stage",
    "StatedFlow",
    "StoredRun",
    "Tool",
    "Total",
    "TotalChange",
    "Undoing",
    "UnitPerformance",
    "Upload",
    "Validation",
    "ValidationOrder",
    "ValidityPeriod",
    "When",
    "Worksheet",
]
