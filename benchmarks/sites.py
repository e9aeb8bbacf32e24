"""The site file of the benchmarks that run a whole stack."""

_PLACE = """
[[tool]]
id = "{name}"
[[point]]
id = "{name}"
tool = "{name}"
flow = {{ slm = 50 }}
[[instrument]]
id = "{name}"
method = "m"
points = ["{name}"]
driver = {{ {driver} }}
"""


def site_text(drivers, buffer_mb=1024):
    """A tool, a point and an instrument for each name, given the keys of its driver.

    The method is in `m.toml`. Text that is appended adds keys to the last instrument.
    """
    head = 'method = [{ id = "m", file = "m.toml" }]\n'
    head += f"server = {{ scan_buffer_mb = {buffer_mb} }}\n"
    places = (_PLACE.format(name=name, driver=driver) for name, driver in drivers.items())
    return head + "".join(places)
