import re
from dataclasses import replace
from datetime import datetime
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest

from polyopf import opf
from polyopf.report import render_report, wording, write_report


class Page(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), [], []
        self.html = render_report(result)
        self.feed(self.html)
        self.text = " ".join(" ".join(self.texts).split())
        self.headline = re.search("<h1>(.*)</h1>", self.html)[1]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, text):
        self.texts.append(text)

    def values(self, *names):
        return [value for name, value in self.attributes if name in names]


def test_a_report_is_whole_by_itself(congested):
    with matplotlib.rc_context({"text.usetex": True}):  # a user's settings do not reach it
        page = Page(congested)
    ids = page.values("id")
    assert {"bound", "mismatch", "ratios", "network", "voltages", "prices", "binding"} <= set(ids)
    assert len(ids) == len(set(ids))
    links = page.values("href", "xlink:href", "src") + re.findall(r"url\((.*?)\)", page.html)
    assert set(links) <= {f"#{name}" for name in ids}
    assert re.search(r"branch 7 \(8-2\) flow at the \w+ end 100.00 100.00 MVA 1 MVA \d", page.text)


def test_figures_are_those_worked_by_hand(tiny, tmp_path):
    result = tiny("base")
    page = Page(result)
    assert page.headline == "This dispatch is globally optimal"
    assert "costs 1,000.00 $/h" in page.text
    assert "Generation 100.00 MW Fixed load 100.00 MW Losses and shunts 0.00 MW" in page.text
    write_report(result, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == page.html


def test_the_dispatch_leads_and_the_eigenvalues_come_last(congested):
    parts = ["made", "dispatch", "binding", "network", "proof", "ratios"]
    assert [name for name in Page(congested).values("id") if name in parts] == parts


def test_a_report_has_one_gap(congested):
    text = Page(replace(congested, gap=3.14e-5)).text.partition("globally optimal")[2]
    assert re.findall(r"[\d.]+%", text) == ["0.0032%"]


def test_a_report_says_when_from_what_and_how_it_was_solved(tiny):
    before = datetime.now().astimezone().replace(microsecond=0)
    page = Page(tiny("base", gap=0.002))
    (when,) = page.values("datetime")
    assert before <= datetime.fromisoformat(when) <= datetime.now().astimezone()
    assert re.search(r"from .*base\.m .* with gap=0\.002 \.", page.text)


def test_a_wide_gap_is_not_headed_globally_optimal(congested):
    page = Page(replace(congested, status="optimal", gap=0.305))
    assert page.headline == "This dispatch is within 31% of the optimum"
    assert "globally" not in page.text


def test_names_stay_text(hostile):
    page = Page(hostile)
    assert not page.tags & {"script", "img"}
    assert page.text.count(hostile.network.name) >= 4 + 3 * 12


def test_results_without_a_dispatch_say_so(tiny):
    result = tiny("infeasible")
    no_rounds = replace(result.relaxation, rounds=[])
    for changes, headline in (
        ({}, "No feasible dispatch exists"),
        ({"status": "bound_only", "lower_bound": 5.0}, "There is a lower bound, but no dispatch"),
        ({"status": "failed", "certified": False, "relaxation": no_rounds}, "Nothing was proven"),
    ):
        page = Page(replace(result, **changes))
        assert page.headline == headline
        assert not {"dispatch", "voltages", "prices"} & set(page.values("id"))
        assert not re.search(r"\b(nan|inf)\b", page.text)


def test_a_merged_bound_is_not_passed_off_as_the_networks(congested):
    page = Page(opf.solve(congested.network, merge=0.058, order=1))
    assert page.headline == "This dispatch is feasible, but not proven optimal"
    assert "There is no lower bound for this network" in page.text
    assert "the merged network of 8 buses" in page.text


@pytest.mark.parametrize("name", ["dc_line", "isolated_bus", "infinite_limits"])
def test_unusual_equipment_is_shown(tiny, name):
    text = Page(tiny(name, dclines=True, objective="loss")).text
    assert ("DC line" in text) == (name == "dc_line")
    assert ("out of service" in text) == (name == "isolated_bus")
    assert not re.search(r"\b(nan|inf|None)\b|\$", text)


def test_three_thousand_buses_fit_in_five_megabytes(congested):
    copies, network = 334, congested.network

    def table(rows, columns):
        tiled = np.tile(rows, (copies, 1))
        tiled[:, columns] += 9 * np.repeat(np.arange(copies), len(rows))[:, None]
        return tiled

    def rows(name, *keys):
        return [
            row | {key: row[key] + 9 * k for key in keys}
            for k in range(copies)
            for row in getattr(congested, name)
        ]

    tables = table(network.bus, [0]), table(network.gen, [0]), table(network.branch, [0, 1])
    ratios = np.geomspace(1, 1e9, 3000).tolist()
    rounds = [replace(each, eigenvalue_ratios=ratios) for each in congested.relaxation.rounds]
    large = replace(
        congested,
        network=opf.Network("large", 100, *tables),
        bus=rows("bus", "id"),
        gen=rows("gen", "bus"),
        branch=rows("branch", "from", "to"),
        relaxation=replace(congested.relaxation, rounds=rounds * 10),
    )
    html = render_report(large)
    assert "<td>3006<td>" in html
    assert len(html.encode()) < 5e6


def test_rounding_never_strengthens_a_claim():
    assert wording.bound(41864.179) == "41,864.17"
    assert wording.bound(-0.1234561) == "-0.123457"
    assert wording.bound(-1.0000001e300) == "-1.00001e+300"
    assert wording.percent(1.201e-4) == "0.013%"
    assert wording.percent(1e-4) == "0.01%"
    assert wording.percent(1e-13) == "0.000001%"
