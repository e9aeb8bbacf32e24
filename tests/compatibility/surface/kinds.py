"""The kinds of surface, by the names of their snapshots."""

from tests.compatibility.surface import (
    commands,
    keys,
    messages,
    metrics,
    migrations,
    outputs,
    pushes,
    python,
    routes,
    variables,
)

# `grafana` is the one other kind. It needs a database.
COLLECTORS = {
    "commands": commands.collect,
    "keys": keys.collect,
    "messages": messages.collect,
    "metrics": metrics.collect,
    "migrations": migrations.collect,
    "outputs": outputs.collect,
    "pushes": pushes.collect,
    "python": python.collect,
    "routes": routes.collect,
    "variables": variables.collect,
}
