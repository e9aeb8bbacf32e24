"""Each gas's GWP, or its reason for having none."""

import pytest

from fabtir.gwp import Gwp, find_gwp, why_no_gwp
from fabtir.library import BUILTIN_GASES
from fabtir_gateway.reports.subpart_i import BY_PRODUCTS


@pytest.mark.parametrize("gwp_set", ["AR4", "AR5", "AR6"])
def test_every_built_in_gas_has_a_gwp_or_a_reason(gwp_set):
    for gas in (*BUILTIN_GASES, *BY_PRODUCTS):
        assert (find_gwp(gas, gwp_set) is None) == bool(why_no_gwp(gas)), gas


def test_a_gap_is_filled_from_the_nearest_source():
    assert find_gwp("HFC-227ea", "AR6") == Gwp(3600)
    assert find_gwp("SF5CF3", "AR6") == Gwp(18_500)
    assert find_gwp("SO2F2", "AR4") == Gwp(4090, "IPCC AR5")
    assert find_gwp("C3F6", "AR4") == Gwp(0.09, "IPCC AR6")
    assert find_gwp("COF2", "AR6") == Gwp(0.14, "40 CFR 98 Table A-1 from 2025")
    assert find_gwp("Mystery mix", "AR5") is None
