"""Over random histories of edits, corrections and undoings, totals equal a sum that is made apart.

The model here knows nothing of spans or rollups. It cuts time at every edge, replays the events for
each slice, and adds in exact fractions.
"""

import functools
import itertools
import json
import random
from collections import defaultdict
from fractions import Fraction

import pytest
from pytest import approx

from fabtir.api.emissions import EmissionsQuery
from fabtir.flow import Flow
from fabtir.runtime.clock import VirtualClock
from fabtir_gateway import jobs
from fabtir_gateway.accounting.ledger import open_ledger
from fabtir_gateway.accounting.totals import emissions_in
from tests.deploy.reader import reader
from tests.gateway.support import at, result, start_gateway

HOUR = 3600
# The readings run across a day's and a month's end, with edges that lie within minutes.
FIRST_S, READING_S, READINGS = -5 * HOUR - 17, 2401, 15
LAST_S = FIRST_S + READINGS * READING_S
STEPS = [*["edit"] * 6, "flow", "scale", "withdraw", "idle"]
KG_PER_MOL = {"CF4": Fraction("0.088005"), "NF3": Fraction("0.071002")}
GWPS = {"AR4": {"CF4": 7390, "NF3": 17200}, "AR5": {"CF4": 6630, "NF3": 16100}}
MOL_PER_L = 1 / Fraction("22.41396954")

TOOLS = ("t1", "t2", "t3")
UNITS = ("u1", "u2")
STACKS = ("s1", "s2")
PLACES = [
    *(("tool", tool) for tool in TOOLS),
    *itertools.product(("inlet", "outlet"), UNITS),
    *(("stack", stack) for stack in STACKS),
]
POINTS = [f"p{number}" for number in range(8)]


def toml_of(site):
    """A site file, from a flat dictionary of its facts."""
    gwps = ", ".join(f"{gas} = {site['gwp', gas]}" for gas in KG_PER_MOL if ("gwp", gas) in site)
    tables = [
        f"timezone = '{site['zone']}'",
        f"[accounting]\ngaps = 'none'\ngwp_set = '{site['set']}'\ngwp = {{ {gwps} }}",
    ]

    def add(table, **keys):
        lines = (f"{key} = {json.dumps(value)}" for key, value in keys.items() if value)
        tables.append("\n".join([f"[[{table}]]", *lines]))

    for stack in STACKS:
        add("stack", id=stack)
    for unit in UNITS:
        add("abatement", id=unit, stack=site["leads", unit])
    for tool in TOOLS:
        way = site["leads", tool]
        shares = {key: site.get((key, tool)) for key in ("outlet_share", "stack_share")}
        add("tool", id=tool, **{"abatement" if way in UNITS else "stack": way}, **shares)
    for point in POINTS:
        if place := site.get(("at", point)):
            kind, owner = place
            is_side = kind in ("inlet", "outlet")
            add(
                "point",
                id=point,
                **{"abatement": owner, "side": kind} if is_side else {kind: owner},
            )
    return "\n".join(tables)


def way_out(site, place):
    """The places from this one to the roof."""
    kind, owner = place
    if kind == "inlet":
        return [place, *way_out(site, ("outlet", owner))]
    following = site.get(("leads", owner))
    if following is None:
        return [place]
    return [place, *way_out(site, ("inlet" if following in UNITS else "stack", following))]


def edited(random_, site):
    """The site with a few random edits, which leave it valid."""
    site = dict(site)
    for _ in range(random_.randint(1, 3)):
        free = [place for place in PLACES if place not in site.values()]
        tool = random_.choice(TOOLS)
        key, values = random_.choice(
            [
                (("leads", tool), [*UNITS, *STACKS, None]),
                (("leads", random_.choice(UNITS)), [*STACKS, None]),
                *[(("at", random_.choice(POINTS)), [*free, None])] * 2,
                (("gwp", random_.choice(list(KG_PER_MOL))), [1000, 9000, None]),
                ("set", list(GWPS)),
                ("zone", ["UTC", "Asia/Kathmandu", "America/Phoenix"]),
                ((random_.choice(["outlet_share", "stack_share"]), tool), [0.125, 0.25]),
            ]
        )
        site[key] = random_.choice([value for value in values if value != site.get(key)])
    for tool in TOOLS:
        kinds = [kind for kind, _ in way_out(site, ("tool", tool))]
        for kind in ("outlet", "stack"):
            if kind not in kinds:
                site[f"{kind}_share", tool] = None
    return {key: value for key, value in site.items() if value or key[0] == "leads"}


class Model:
    """The readings, and all that has been done since."""

    def __init__(self, random_):
        self.site = {"zone": "UTC", "set": "AR5"}
        self.site |= {("leads", tool): random_.choice([*UNITS, "s1"]) for tool in TOOLS}
        self.site |= {("leads", unit): random_.choice(STACKS) for unit in UNITS}
        self.site |= zip(
            (("at", point) for point in POINTS), random_.sample(PLACES, 6), strict=False
        )
        self.edits = [(None, dict(self.site))]
        self.corrections = {}  # those in force, by id
        self.gases = {point: random_.choice([["CF4"], ["NF3"], ["CF4", "NF3"]]) for point in POINTS}
        self.ppm = {
            (point, gas): [random_.randint(1, 999) for _ in range(READINGS)]
            for point in POINTS
            for gas in self.gases[point]
        }

    def results(self):
        for point, number in itertools.product(POINTS, range(READINGS)):
            gases = {gas: self.ppm[point, gas][number] for gas in self.gases[point]}
            yield result(FIRST_S + number * READING_S, READING_S, gases, point, flow=Flow(slm=1000))

    def edit(self, site, start_s):
        keys = {*site, *self.site}
        changed = {key: site.get(key) for key in keys if site.get(key) != self.site.get(key)}
        self.edits.append((start_s, changed))
        self.site = site

    def slices(self, start_s, end_s):
        edges = {*range(FIRST_S, LAST_S + 1, READING_S), start_s, end_s}
        edges.update(start for start, _ in self.edits[1:])
        for order in self.corrections.values():
            edges.update((order["start"], order["end"]))
        inside = [edge for edge in edges if max(start_s, FIRST_S) <= edge <= min(end_s, LAST_S)]
        return itertools.pairwise(sorted(inside))

    def site_at(self, time_s):
        """The facts of a time, and by place and gas the one point that stands for it."""
        site, retired = {}, {}
        for number, (start_s, changed) in enumerate(self.edits):
            if start_s is None or start_s <= time_s:
                for key, value in changed.items():
                    if key[0] == "at" and not value and site.get(key):
                        retired[key[1]] = (number, site[key])
                    site[key] = value
        ranked = [(0, point, site["at", point]) for point in POINTS if site.get(("at", point))]
        ranked += [
            (1 / number, point, place)
            for point, (number, place) in retired.items()
            if not site["at", point]
        ]
        standing = {}
        for _, point, place in sorted(ranked):
            for gas in self.gases[point]:
                standing.setdefault((place, gas), point)
        return site, standing

    def mol(self, point, gas, start_s, end_s):
        number = (start_s - FIRST_S) // READING_S
        began_s = FIRST_S + number * READING_S
        ppm, slm = Fraction(self.ppm[point, gas][number]), 1000
        for order in self.corrections.values():
            if order["point"] != point:
                continue
            touches = order["start"] < began_s + READING_S and order["end"] > began_s
            if order["kind"] == "withdraw" and touches:
                return 0
            if order["start"] <= start_s < order["end"]:
                slm = order.get("flow", {}).get("slm", slm)
                ppm *= Fraction(order.get("factor", 1)) if order.get("gas", gas) == gas else 1
        return ppm / 10**6 * Fraction(slm, 60) * MOL_PER_L * (end_s - start_s)

    def totals(self, start_s, end_s):
        """The kg of CO2e that leave each stack, each tool, and each tool after abatement."""
        totals = defaultdict(lambda: defaultdict(Fraction))
        for since_s, until_s in self.slices(start_s, end_s):
            site, standing = self.site_at(since_s)
            co2e = {}
            for (place, gas), point in standing.items():
                gwp = site.get(("gwp", gas)) or GWPS[site["set"]][gas]
                co2e[place, gas] = self.mol(point, gas, since_s, until_s) * KG_PER_MOL[gas] * gwp
            for (place, gas), amount in co2e.items():
                way = way_out(site, place)
                if not any((later, gas) in co2e for later in way[1:]):
                    totals["stack"][way[-1][1] if way[-1][0] == "stack" else None] += amount
                    totals["abated"][None] += amount
            for tool, gas in itertools.product(TOOLS, KG_PER_MOL):
                seen = {
                    at_[0]: co2e[at_, gas]
                    for at_ in way_out(site, ("tool", tool))
                    if (at_, gas) in co2e
                }
                raw, emitted = of_tool(site, tool, seen)
                totals["tool"][tool] += raw
                totals["abated"][tool] += emitted
                totals["abated"][None] -= emitted
        return totals


def of_tool(site, tool, seen):
    """What leaves a tool before abatement and after, from what the places on its way out have."""
    unit = site["leads", tool] if site["leads", tool] in UNITS else None
    is_alone = unit and [site["leads", other] for other in TOOLS].count(unit) == 1
    raw = seen.get("tool", seen.get("inlet", 0) if is_alone else 0)
    outlet_share = site.get(("outlet_share", tool)) or (1 if is_alone else 0)
    if "outlet" in seen and outlet_share:
        return raw, Fraction(outlet_share) * seen["outlet"]
    if "tool" in seen and not unit:
        return raw, seen["tool"]
    if "stack" in seen:
        return raw, Fraction(site.get(("stack_share", tool)) or 0) * seen["stack"]
    if "outlet" in seen:
        return raw, 0
    if "inlet" in seen and (is_alone or "tool" not in seen):
        return raw, Fraction(outlet_share) * seen["inlet"]
    return raw, seen.get("tool", 0)


_IN_VIEWS = "SELECT {}, sum(measured_co2e_kg) FROM views.minutes WHERE {} GROUP BY 1"
QUESTIONS = {"stack": ("stack", "fab"), "tool": ("tool", "tool"), "abated": ("tool", "fab")}


async def totals(api, start_s, end_s, questions=QUESTIONS, unit=None, gaps=None):
    """As `Model.totals`, from the gateway. With a `unit`, its periods are added up."""
    found = {}
    times = {"start": at(start_s), "end": at(end_s), "gaps": gaps}
    async with open_ledger(api.gateway, EmissionsQuery(**times)) as ledger:
        for name in questions:
            key, boundary = QUESTIONS[name]
            query = EmissionsQuery(**times, group_by=[key, unit or "gas"], boundary=boundary)
            answer = await emissions_in(ledger, query)
            found[name] = defaultdict(float)
            for row in answer.rows:
                found[name][getattr(row, key)] += row.co2e_kg
            assert answer.total.co2e_kg == approx(sum(found[name].values()), abs=1e-6)
    return found


def assert_equal(found, expected, rel=1e-9):
    for name, rows in found.items():
        keys = {*rows, *expected[name]}
        own, other = ({key: float(each[key]) for key in keys} for each in (rows, expected[name]))
        assert own == approx(other, rel=rel, abs=rel * 1e3), name


async def edit(api, model, random_, start_s):
    site = edited(random_, model.site)
    if site != model.site:
        body = {"toml": toml_of(site), "start": at(start_s).isoformat(), "reason": "a test"}
        (await api.http.post("/api/v1/site/versions", json=body)).raise_for_status()
        model.edit(site, start_s)


def random_order(model, random_, kind):
    """A correction. It spares the first and last readings, which say when a point is on duty."""
    point = random_.choice([point for point in POINTS if ("at", point) in model.site])
    start_s, end_s = sorted(random_.sample(range(FIRST_S + READING_S, LAST_S - READING_S), 2))
    order = {"kind": kind, "point": point, "start": start_s, "end": end_s}
    if kind == "flow":
        order["flow"] = {"slm": random_.randint(1, 5000)}
    elif kind == "scale":
        order["factor"] = random_.choice([0.25, 1.5, 3])
        order |= random_.choice([{}, {"gas": model.gases[point][0]}])
    return order


async def correct(api, model, order):
    times = {key: at(order[key]).isoformat() for key in ("start", "end")}
    response = await api.http.post("/api/v1/corrections", json=order | times | {"reason": "a test"})
    if "no reading to withdraw" not in response.text:
        model.corrections[response.raise_for_status().json()["correction"]["id"]] = order


async def undo(api, model, id_):
    response = await api.http.post(f"/api/v1/corrections/{id_}/undo", json={"reason": "a test"})
    response.raise_for_status()
    del model.corrections[id_]


async def assert_additive(api, cut_s, gaps):
    """Two halves add up to the whole, and so do its days."""
    whole = await totals(api, FIRST_S, LAST_S, gaps=gaps)
    added = await totals(api, FIRST_S, cut_s, gaps=gaps)
    for name, rows in (await totals(api, cut_s, LAST_S, gaps=gaps)).items():
        for key, co2e_kg in rows.items():
            added[name][key] += co2e_kg
    assert_equal(added, whole)
    assert_equal(await totals(api, FIRST_S, LAST_S, unit="day", gaps=gaps), whole)


@pytest.mark.parametrize("seed", range(6))
async def test_random_histories(settings, database_url, seed):
    random_ = random.Random(seed)
    model = Model(random_)
    steps = random_.sample(STEPS, len(STEPS))
    steps.insert(random_.randrange(len(steps) // 2, len(steps)), "undo")
    async with start_gateway(settings, toml_of(model.site), VirtualClock(at(LAST_S))) as api:
        await api.store(*model.results())
        for step in [*steps, "undo"]:
            start_s = random_.randrange(FIRST_S, LAST_S)
            if step == "edit":
                change = functools.partial(edit, api, model, random_, start_s)
            elif step != "undo":
                order = random_order(model, random_, step)
                change = functools.partial(correct, api, model, order)
            elif model.corrections:
                id_, order = random_.choice(list(model.corrections.items()))
                change = functools.partial(undo, api, model, id_)
            else:
                continue
            if step != "edit":  # a withdrawal takes whole readings
                start_s = order["start"] - READING_S * (order["kind"] == "withdraw")
            question = [random_.choice(list(QUESTIONS))]
            earlier = await totals(api, FIRST_S, start_s, question)

            await change()

            assert_equal(await totals(api, FIRST_S, start_s, question), earlier)
            assert_equal(await totals(api, FIRST_S, LAST_S), model.totals(FIRST_S, LAST_S), 1e-8)
            if step == "withdraw":  # which leaves a gap to estimate
                await assert_additive(api, (order["start"] + order["end"]) // 2, "local_mean")

        await assert_additive(api, random_.randrange(FIRST_S, LAST_S), "local_mean")

        # In the views a minute goes by its middle, so the edits move to the nearest whole one.
        await jobs.seal(api.gateway)
        model.edits[1:] = [
            (-(-(start - 30) // 60) * 60, changed) for start, changed in model.edits[1:]
        ]
        shown = {name: defaultdict(float) for name in ("stack", "tool")}
        async with reader(database_url) as grafana:
            for name, flag in (("stack", "leaves_fab"), ("tool", "leaves_tool")):
                query = _IN_VIEWS.format(name, flag)
                shown[name].update(map(tuple, await grafana.fetch(query)))
        assert_equal(shown, model.totals(FIRST_S, LAST_S), 1e-8)
