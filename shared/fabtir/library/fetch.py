"""Downloads a line list from HITRAN, by the query that its own Python client sends."""

import time

import httpx

from fabtir.errors import InputError, UnavailableError
from fabtir.gases import find_gas
from fabtir.library.absorbers import load_absorber
from fabtir.library.reference import ReferenceFile
from fabtir.spectroscopy.absorption import isotopologues

MAX_BYTES = 32 * 2**20  # about 200,000 lines
_MAX_WAVENUMBER_PER_CM = 1e5
_MAX_SILENCE_S = 60  # for each wait on the server, where `timeout_s` is for the whole download


def fetch_lines(
    gas: str,
    range_per_cm: tuple[float, float],
    base_url: str,
    max_bytes: int = MAX_BYTES,
    timeout_s: float = 300.0,
) -> ReferenceFile:
    """Download the lines of all a gas's isotopologues in a range.

    The answer is returned only if it is a usable line list of that gas.
    """
    listed = find_gas(gas)
    name = listed.name if listed else gas
    ids = isotopologues.global_ids(name)
    if not ids:
        raise InputError(
            f"HITRAN has no line list of {gas}; import a measured cross-section in its place"
        )
    low, high = range_per_cm
    if not 0 <= low < high <= _MAX_WAVENUMBER_PER_CM:
        raise InputError(f"the range {low:g}-{high:g} cm-1 must ascend, within 0-100000")
    query = f"iso_ids_list={','.join(map(str, ids))}&numin={low:.10g}&numax={high:.10g}"
    data = _download(base_url, query, max_bytes, timeout_s)
    if not data.strip():
        raise InputError(f"HITRAN has no lines of {name} from {low:g} to {high:g} cm-1")
    file = ReferenceFile(f"{name}_{low:g}-{high:g}.par", data)
    try:
        if load_absorber(name, [file]).levels:
            raise InputError("it is a spectrum")
    except InputError as error:
        raise InputError(
            f"the answer from {base_url} is not a line list of {name}: {error}"
        ) from None
    return file


def _download(base_url: str, query: str, max_bytes: int, timeout_s: float) -> bytes:
    deadline = time.monotonic() + timeout_s
    data = bytearray()
    url = f"{base_url.rstrip('/')}/lbl/api?{query}"
    silence_s = min(timeout_s, _MAX_SILENCE_S)
    uncompressed = {"Accept-Encoding": "identity"}
    try:
        with httpx.stream("GET", url, timeout=silence_s, headers=uncompressed) as response:
            _check_status(response, base_url)
            for chunk in response.iter_bytes():
                data += chunk
                if len(data) > max_bytes:
                    raise InputError(
                        f"the list is larger than {max_bytes / 2**20:.3g} MiB; "
                        "ask for a narrower range"
                    )
                if time.monotonic() > deadline:
                    raise UnavailableError(
                        f"{base_url} did not finish within {timeout_s:g} s; try a narrower range"
                    )
    except (httpx.InvalidURL, httpx.UnsupportedProtocol) as error:
        raise InputError(
            f"{base_url!r} is not a web address such as https://hitran.org: {error}"
        ) from None
    except httpx.HTTPError as error:
        raise UnavailableError(
            f"no whole answer from {base_url}: {error or type(error).__name__}"
        ) from None
    return bytes(data)


def _check_status(response: httpx.Response, base_url: str) -> None:
    status = response.status_code
    if status in (403, 429):
        raise UnavailableError(
            f"{base_url} refused the request ({status}); HITRAN limits the queries of one day"
        )
    if response.is_redirect:
        raise InputError(
            f"{base_url} has moved to {response.headers.get('location')!r}; "
            "give that address instead"
        )
    if status != 200:
        error_type = UnavailableError if status >= 500 else InputError
        raise error_type(f"{base_url} answered with status {status}")
