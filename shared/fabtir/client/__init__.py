"""A client for the gateway's REST API. `docs/python.md` has examples.

`Client` is the one public name. Each module here holds its calls for one job, on top of
`connection`. `workflows` strings several calls together.
"""

from fabtir.client.corrections import CorrectionCalls
from fabtir.client.library import LibraryCalls
from fabtir.client.methods import MethodCalls
from fabtir.client.monitoring import MonitoringCalls
from fabtir.client.quality import QualityCalls
from fabtir.client.totals import TotalsCalls
from fabtir.client.traceability import TraceabilityCalls

__all__ = ["Client"]


class Client(
    MonitoringCalls,
    TotalsCalls,
    CorrectionCalls,
    QualityCalls,
    LibraryCalls,
    MethodCalls,
    TraceabilityCalls,
):
    """Reads and operates a running site, through its gateway's REST API.

        with fabtir.Client("http://127.0.0.1:8000", key) as client:
            totals = client.emissions("2026-01-01", "2026-04-01", gwp_set="AR6")

    Answers are the bodies in `fabtir.api`. A refusal raises `InputError`, and a gateway that is
    away or busy `UnavailableError`.

    A date, or a time without a zone, is in the site's time zone. Ends are exclusive. Further
    keywords are the route's own parameters, such as `gwp_set` above.
    """
