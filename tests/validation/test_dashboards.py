"""The dashboards against Grafana's own schema."""

import json

import jsonschema
import pytest

from tests.deploy.reader import DASHBOARDS


@pytest.mark.parametrize("name", DASHBOARDS)
def test_it_follows_grafanas_schema(data, name):
    schema = json.loads((data / "grafana" / "dashboard.jsonschema.json").read_text())
    jsonschema.validate(DASHBOARDS[name], schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(
            DASHBOARDS[name] | {"panels": [{"type": "stat", "gridPos": "top"}]}, schema
        )
