"""Changing the site under running gateways."""

from tests.support import eventually


async def apply_site(first, *others):
    """Have one gateway apply the site file as it is now, and wait until the others follow."""
    answer = await first.http.post("/api/v1/site/versions", json={})
    assert answer.is_success, answer.text
    assert "hush" not in answer.text
    await eventually(lambda: all(api.gateway.site == first.gateway.site for api in others))
