"""The bodies of the REST API, one module a resource. The gateway and the Python client share them."""
