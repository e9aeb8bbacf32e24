"""Small files in the vendors' layouts, built by code that shares nothing with the readers."""

import struct
from itertools import groupby

import numpy as np

X = np.linspace(900.0, 1300.0, 41)
Y = np.round(0.8 * np.exp(-(((X - 1100) / 25) ** 2)) - 0.002, 4)
POINTS = np.arange(512)
BURST = np.sinc((POINTS - 256) / 6) * np.cos(0.9 * (POINTS - 256))


def opus_value(value):
    """A parameter's type code and bytes."""
    if isinstance(value, int):
        return 0, struct.pack("<i", value)
    if isinstance(value, str):
        return 2, value.encode("cp1252") + b"\0" * (4 - len(value) % 4)
    return 1, struct.pack("<d", value)


def opus_parameters(**values):
    block = b""
    for key, value in values.items():
        kind, body = opus_value(value)
        block += key.upper().encode() + b"\0" + struct.pack("<2h", kind, len(body) // 2) + body
    return block + b"END\0\0\0\0\0"


OPUS_KINDS = {"sm": 0x407, "rf": 0x40B, "igsm": 0x807, "igrf": 0x80B, "a": 0x100F}


def opus_data(kind, values, first=0.0, last=None, padding=(), **status):
    """A data block and its status block, as (type code, bytes)."""
    last = len(values) - 1.0 if last is None else last
    status = {"dpf": 1, "npt": len(values), "fxv": first, "lxv": last, "csf": 1.0} | status
    status |= {
        "dxu": "PNT" if "ig" in kind else "WN",
        "dat": "05/02/2021",
        "tim": "11:44:26.500 (GMT+1)",
    }
    body = np.concatenate([values, padding]).astype("<f4").tobytes()
    return [(OPUS_KINDS[kind], body), (OPUS_KINDS[kind] + 0x10, opus_parameters(**status))]


def opus(blocks, **settings):
    settings = {
        "hfl": 7900.0,
        "lfl": 0.0,
        "res": 64.0,
        "phr": 128.0,
        "apf": "HG",
        "aqm": "DN",
        "phz": "ML",
    } | settings
    blocks = [*blocks, (0x30, opus_parameters(**settings))]
    directory = b""
    offset = 24 + 12 * 40  # after the header, and a directory with room for 40 entries
    for kind, body in blocks:
        directory += struct.pack("<3i", kind, len(body) // 4, offset)
        offset += len(body)
    head = b"\n\n\xfe\xfe" + struct.pack("<d3i", 920622.0, 24, 40, len(blocks))
    return head + directory.ljust(12 * 40, b"\0") + b"".join(body for _, body in blocks)


def omnic_member(values=Y[::-1], x_code=1, y_code=17, spacing=1.0, sample=None, background=None):
    """Blocks by key. The sample's gain is 8, and the background's is 2."""
    header = bytearray(140)
    struct.pack_into("<3I2f", header, 4, len(values), x_code, y_code, X[-1], X[0])
    struct.pack_into("<2I4xf", header, 44, 1024, 256, 2.0)
    struct.pack_into("<2f", header, 80, 15798.0, spacing)
    arrays = {3: values, 102: sample, 103: background}
    blocks = {
        key: np.asarray(array, "<f4").tobytes()
        for key, array in arrays.items()
        if array is not None
    }
    return {2: bytes(header), 106: struct.pack("<44xf8x", 8.0)} | blocks


def omnic(*members, title=b"sample"):
    entries = []
    for index, member in enumerate(members):
        entries += [(key, index, body) for key, body in member.items()]
    head = struct.pack(
        "<30s256s8xHI4x", b"Spectral Data File\r\n", title, len(entries), 3_814_248_362
    )
    offset = len(head) + 16 * len(entries)
    for key, index, body in entries:
        head += struct.pack("<HIIH4x", key, offset, len(body), index)
        offset += len(body)
    return head + b"".join(body for _, _, body in entries)


def gasmet(values=Y, x=X):
    header = bytearray(b"GASMET Spectrum Data File".ljust(432, b"\0"))
    struct.pack_into("<3Bx2BH", header, 84, 9, 44, 10, 6, 8, 2019)  # 10:44:09 on 6 August
    struct.pack_into("<3dH", header, 92, x[0], x[-1], x[1] - x[0], len(values))
    struct.pack_into("<2h", header, 180, 32, 977)
    return b"\nCalcmet\n\n\x1a" + header + values.astype("<f8").tobytes() + bytes(12)


SPC_MULTI = 0x04


def spc(
    bodies,
    exponent=-128,
    own_exponents=None,
    flags=0,
    x_code=1,
    y_code=2,
    order="<",
    log=b"",
    x=b"",
):
    """The new format. Each body is one subfile's bytes."""
    if len(bodies) > 1:
        flags |= SPC_MULTI
    subfiles = x + b"".join(
        struct.pack(order + "xb14xI12x", own, len(X)) + body
        for own, body in zip(own_exponents or [exponent] * len(bodies), bodies, strict=True)
    )
    header = bytearray(512)
    version = 0x4B if order == "<" else 0x4C
    struct.pack_into(order + "BBxb", header, 0, flags, version, exponent)
    struct.pack_into(order + "IddIBB", header, 4, len(X), X[0], X[-1], len(bodies), x_code, y_code)
    if log:
        struct.pack_into(order + "I", header, 248, 512 + len(subfiles))
        log = struct.pack(order + "3I52x", 64 + len(log), 4096, 64) + log
    return bytes(header) + subfiles + log


def old_spc(rows, exponent=1):
    flags = SPC_MULTI if len(rows) > 1 else 0
    fields = struct.pack("<BBhfffBB", flags, 0x4D, exponent, len(X), X[0], X[-1], 1, 2)
    data = fields.ljust(224, b"\0")
    for row in rows:
        words = (divmod(round(value * 2 ** (32 - exponent)), 2**16) for value in row)
        data += struct.pack("<xb30x", exponent)
        data += b"".join(struct.pack("<hH", high, low) for high, low in words)
    return data


def jcamp(table, count, first=1, last=None, form="XYDATA=(X++(Y..Y))", **labels):
    labels = {"DATA TYPE": "INFRARED SPECTRUM", "XUNITS": "1/CM", "YUNITS": "ABSORBANCE"} | labels
    labels |= {"FIRSTX": first, "LASTX": count if last is None else last, "NPOINTS": count}
    header = "".join(f"##{label}={value}\n" for label, value in labels.items())
    return f"##TITLE=sample\n##JCAMP-DX=4.24\n{header}##{form}\n{table}\n##END=\n".encode()


def difdup(integers, per_line=7):
    """A DIFDUP table with its check values, for x = 1, 2, 3..."""

    def letters(value, positive, negative):
        digits = str(abs(value))
        return (positive if value >= 0 else negative)[int(digits[0])] + digits[1:]

    lines = []
    for start in range(0, len(integers), per_line):
        line = str(start + 1) + letters(integers[start], "@ABCDEFGHI", "@abcdefghi")
        steps = np.diff(integers[start : start + per_line + 1]).tolist()
        for step, run in groupby(steps):
            line += letters(step, "%JKLMNOPQR", "%jklmnopqr")
            repeats = len(list(run))
            if repeats > 1:
                line += letters(repeats, " STUVWXYZs", "")
        lines.append(line)
    return "\n".join(lines)


def columns(header="wavenumber (cm-1),absorbance", row="{},{}", x=X, y=Y, decimal="."):
    rows = [
        row.format(*(f"{value:.10g}".replace(".", decimal) for value in pair))
        for pair in zip(x, y, strict=True)
    ]
    lines = [header, *rows] if header else rows
    return "\n".join(lines) + "\n"


MKS_STEP = 15798.25 / 65536
MKS_TIME = 3_824_697_621  # 2025-03-13 08:00:21 UTC


def mks_lab(main=Y, first=900.0, step=10.0, conditions=(191, 0.98, 511), unit="ppm", **others):
    """A .lab file. `others` are further traces, by name."""

    def text(words):
        return struct.pack(">I", len(words)) + words.encode()

    def numbers(values, dtype):
        return struct.pack(">I", len(values)) + np.asarray(values, dtype).tobytes()

    groups = {"QUANT TPCP": conditions, "O2": [np.nan]}
    if unit:
        groups["conc unit"] = [256.93215, 958463.258745, *map(ord, unit)]
    data = text("Ave(a.LAB b.LAB )") + struct.pack(">I", len(groups))
    data += b"".join(text(name) + numbers(values, ">f8") for name, values in groups.items())
    data += struct.pack(">I", 1 + len(others))
    for name, values in ({"Main": main} | others).items():
        start = first if name == "Main" else 0.0
        data += text(name) + struct.pack(">I2d", MKS_TIME, start, step) + numbers(values, ">f4")
    return data


def mks_export(values, first, step):
    """MKS's SPC export: the old format, with no unit for its values."""
    last = first + step * (len(values) - 1)
    fields = struct.pack("<BBhfffBB", 0, 0x4D, 5, len(values), first, last, 1, 0)
    words = (divmod(round(value * 2**27), 2**16) for value in values)
    return fields.ljust(256, b"\0") + b"".join(struct.pack("<hH", *pair) for pair in words)


def perkinelmer(values=Y[::-1], y_unit="A"):
    def block(block_id, content):
        return struct.pack("<Hi", block_id, len(content)) + content

    def text(words):
        return struct.pack("<2H", 29987, len(words)) + words.encode()

    history = text("wed oct 15 09:00:00 2025 Eastern Daylight Time (GMT-4:00)")
    history += text("tue oct 14 10:37:20 2025 Eastern Daylight Time (GMT-4:00)")
    members = [
        block(35711, history),
        block(35698, struct.pack("<H2d", 29981, X[-1], X[0])),
        block(35701, struct.pack("<HI", 29995, len(values))),
        block(35703, text("cm-1")),
        block(35704, text(y_unit)),
        block(35708, struct.pack(f"<HI{len(values)}d", 29974, 8 * len(values), *values)),
    ]
    head = b"PEPE2D constant interval DataSet file".ljust(44, b"\0")
    return head + block(120, b"".join(members))


def agilent(values=Y[::-1]):
    return "".join(
        f"{number}\r\n" for number in (len(values), X[-1], X[0], 1, 2, 4, *values)
    ).encode()


def shimadzu():
    labels = "##TITLE=made up\n##DATA TYPE=INFRARED SPECTRUM\n##XUNITS=1/CM\n##YUNITS=%T"
    return columns(labels, "{}  \t{} ", y=100 * 10**-Y).encode()


def cross_section(pressure="0.0000"):
    header = f"       CF4 1270.0000 1295.0000        20  293.0000{pressure:>10} 1.000E-17\n"
    return (header + 2 * (10 * " 1.234E-18" + "\n")).encode()
