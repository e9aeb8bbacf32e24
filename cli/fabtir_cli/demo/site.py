"""Writes the demo's site file.

Each tool has an abatement unit, with an analyser on either side of it. All share one stack.
"""

from pathlib import Path
from typing import Any

import tomli_w

from fabtir.errors import InputError
from fabtir.methods.ready import ready_method

_HEADER = "# Written by `fabtir demo`. `--tools` writes it anew.\n"

# Each kind of tool: the start of its id, its name and the simulator's recipe for it.
_TOOLS = (
    ("etch", "Oxide etch", "oxide-etch"),
    ("cvd", "CVD", "nf3-clean"),
    ("metal", "Tungsten etch", "tungsten-etch"),
    ("teos", "TEOS", "c2f6-clean"),
    ("nitride", "Nitride", "c3f8-clean"),
)
_TOOL_SLM = 50
_OUTLET_SLM = 500
_STACK_SLM_PER_TOOL = 20_000
_NEVER_H = 100_000  # over eleven years


def ensure_site(folder: Path, tools: int | None, default_tools: int) -> Path:
    """Write the demo's site and method files, and return the site file's path.

    With `tools` None, an earlier start's site is kept. A real site's folder is refused.
    """
    path = folder / "site.toml"
    if path.exists():
        if not path.read_bytes().startswith(_HEADER.encode()):
            raise InputError(
                f"{path} is not the demo's; give the demo a folder of its own with --data-dir"
            )
        if tools is None:
            return path
    elif (folder / "postgres").exists():
        raise InputError(
            f"{folder} holds a real site's data; give the demo a folder of its own with --data-dir"
        )
    site = _site(tools or default_tools)
    for method in site["method"]:
        (folder / method["file"]).write_text(ready_method(method["id"]), encoding="utf-8")
    draft = path.with_suffix(".new")
    draft.write_text(_HEADER + tomli_w.dumps(site), encoding="utf-8")
    draft.replace(path)
    return path


def _site(count: int) -> dict[str, Any]:
    """The site file's tables, for `count` tools. The kinds of tool take turns."""
    tools = []
    units = []
    points = []
    instruments = []
    for number in range(count):
        prefix, title, recipe = _TOOLS[number % len(_TOOLS)]
        serial = number // len(_TOOLS) + 1
        tool = f"{prefix}-{serial}"
        name = f"{title} {serial}"
        unit = f"{tool}-scrubber"
        tools.append({"id": tool, "name": name, "abatement": unit})
        units.append({"id": unit, "name": f"{name} scrubber", "stack": "stack"})
        points += [
            {
                "id": f"{tool}-exhaust",
                "name": f"{name} exhaust",
                "tool": tool,
                "flow": {"slm": _TOOL_SLM},
            },
            {
                "id": f"{tool}-outlet",
                "name": f"{name} scrubber outlet",
                "abatement": unit,
                "side": "outlet",
                "flow": {"slm": _OUTLET_SLM},
            },
        ]
        instruments += [
            _instrument(f"{tool}-exhaust", "tool-exhaust", path_m=0.01, recipes={tool: recipe}),
            _instrument(f"{tool}-outlet", "tool-exhaust", path_m=0.1),
        ]
    points.append(
        {
            "id": "stack",
            "name": "Main stack",
            "stack": "stack",
            "flow": {"slm": _STACK_SLM_PER_TOOL * count},
        }
    )
    instruments.append(_instrument("stack", "stack", path_m=10.0))
    return {
        "name": "Demo fab",
        "method": [{"id": name, "file": f"{name}.toml"} for name in ("tool-exhaust", "stack")],
        "stack": [{"id": "stack", "name": "Main stack"}],
        "abatement": units,
        "tool": tools,
        "point": points,
        "instrument": instruments,
        "quality": _quality([instrument["id"] for instrument in instruments]),
    }


def _quality(instruments: list[str]) -> dict[str, Any]:
    """The `[quality]` table, which makes a day's checks in minutes.

    None falls overdue while the demo is stopped, and a failure spares the history. An instrument
    sees no exhaust during a check, so they take turns, and only the stack's runs the long ones
    unasked.
    """
    *at_tools, at_stack = instruments
    longer = ("zero", "spectrometer", "leak")
    turns = {}
    for number, instrument in enumerate(at_tools):
        turn = number % 16  # a quarter of a minute apart
        turns[instrument] = {"warm_up_min": 0.4 + turn / 4}
    return {
        "retry_min": 2,
        "timeout_min": 3,
        "max_reach_back_h": 0.02,
        "characterize": {"every_h": 1},
        "charts": {"baseline_checks": 5},
        "cts": {"every_h": 0.1, "grace_h": _NEVER_H},
        **{kind: {"every_h": 0, "grace_h": _NEVER_H} for kind in longer},
        "instrument": {
            **turns,
            at_stack: {"warm_up_min": 3, **{kind: {"every_h": 1} for kind in longer}},
        },
    }


def _instrument(point: str, method: str, path_m: float, **options: Any) -> dict[str, Any]:
    """A simulated instrument's table. Its standard gives 200 ppm·m, whatever the path."""
    return {
        "id": f"ftir-{point}",
        "method": method,
        "points": [point],
        "driver": {"kind": "simulator", "sweep_s": 0.5, **options},
        "coadd": 2,
        "background_coadd": 6,
        "sample_flow_slm": 20,
        "spike_flow_slm": 2,
        "cell": [{"path_m": path_m, "volume_l": 0.03}],
        "cylinder": [{"id": "cts", "role": "cts", "ppm": {"C2H4": 200 / path_m}}],
    }
