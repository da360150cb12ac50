import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import reserve_learning as rl
from reserve_learning.calibration.calibrator import Calibrator
from reserve_learning.dispatch.presets import network_program, zonal_program
from reserve_learning.grid.megawatts import megawatts_system
from reserve_learning.grid.network import Network
from reserve_learning.grid.system import System
from reserve_learning.history.history import History
from reserve_learning.history.splits import holdout, rolling
from reserve_learning.model.rules import Rules
from reserve_learning.report.page import write_report
from reserve_learning.report.ranking import Ranking
from reserve_learning.report.sets import _scene
from reserve_learning.report.verdict import verdict
from reserve_learning.report.words import amounts, percent
from reserve_learning.study.protocol import Plan, run_study
from reserve_learning.training.method import Method

SHARES = [0.3, 0.1, 0.3, 0.3]
ODD = ["<script>alert(1)</script>", "_$x^$ 東京 شمال " + "long" * 30]


class Page(HTMLParser):
    """The tags of a page, and the text and table rows of each of its sections."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.rows = [], {}, {}
        self.section = self.cell = None
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "section":
            self.section = dict(attrs)["id"]
            self.text[self.section], self.rows[self.section] = "", []
        elif tag == "tr":
            self.rows[self.section].append([])
        elif tag in ("td", "th"):
            self.cell = ""

    def handle_endtag(self, tag):
        if tag in ("td", "th"):
            self.rows[self.section][-1].append(self.cell.strip())
            self.cell = None

    def handle_data(self, data):
        if self.section:
            self.text[self.section] += data
        if self.cell is not None:
            self.cell += data


def history_of(series, rows=1200, step="1h"):
    times = pd.date_range("2024-03-01", periods=rows, freq=step, tz="Europe/Madrid")
    forecast = pd.DataFrame(100.0, times, series)
    noise = np.random.default_rng(0).normal(size=forecast.shape)
    return History(forecast, forecast + noise * (4 + np.arange(len(series))))


def study_of(history, program, names, **plan):
    methods = [Method.named(name) for name in names]
    return run_study(
        history, program, methods, [holdout(history, SHARES)], Plan(Rules(0.9), **plan)
    )


def page_of(study, folder, money=True, **options):
    write_report(Ranking(study, money), folder / "report.html", **options)
    return Page(folder / "report.html")


def with_intervals(study, **changes):
    """The study with some columns of some methods' intervals set."""
    chance = dict.fromkeys(("adequacy", "covered"), lambda table: table["adequate"].astype(float))
    evaluations = [
        replace(each, intervals=each.intervals.assign(**changes.get(name, {})).assign(**chance))
        for name, each in study.main.items()
    ]
    return replace(study, evaluations=evaluations)


def held(share):
    return lambda table: np.arange(len(table)) % 20 < 20 * share


def two_zones(p_max_mw=400.0, **more):
    units = {
        "zone": ODD,
        "bus": ["a", "<c>"],
        "p_min_mw": 0.0,
        "p_max_mw": p_max_mw,
        "energy_cost": [10.0, 40.0],
        "reserve_cost": [2.0, 3.0],
    }
    return System(
        generators=pd.DataFrame(units, index=["g1", "g2"]),
        zones=pd.DataFrame({"load_mw": [50.0, 150.0]}, index=ODD),
        exposure=pd.DataFrame(np.eye(2), ODD, ODD),
        **more,
    )


@pytest.fixture(scope="module")
def zonal():
    names = ["covariance", "moment_polytope", "percentile"]
    return study_of(history_of(ODD), zonal_program(two_zones()), names, taus=[0.8])


@pytest.fixture(scope="module")
def page(zonal, tmp_path_factory):
    curve = {"steps": [0, 25, 50], "held_out_loss": [3.0, 4.0, 5.0], "is_cost": True}
    curves = {"static": {**curve, "kept_start": False}, "contextual": {**curve, "kept_start": True}}
    evaluations = []
    for each in zonal.evaluations:
        if each.model.method["name"] == "percentile":
            provenance = {**each.model.provenance, "curves": curves}
            each = replace(each, model=replace(each.model, provenance=provenance))
        evaluations.append(each)
    texts = {"notes": [f"note {ODD[0]}\udcff"], "warnings": ["<b>warned"], "config": "a: </pre><i>"}
    return page_of(replace(zonal, evaluations=evaluations), tmp_path_factory.mktemp("r"), **texts)


def test_the_page_needs_no_script_and_no_request(page):
    tags = {tag for tag, _ in page.tags}
    assert not tags & {"script", "iframe", "object", "b", "i"}
    anchors = {f"#{attrs['id']}" for _, attrs in page.tags if "id" in attrs}
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert all(link.startswith("data:") or link in anchors for link in links)
    images = [attrs for tag, attrs in page.tags if tag == "img"]
    assert len(images) == 2 + 4 + 3 + 1  # frontiers, bands, sets and one training curve
    for image in images:
        assert image["alt"]
        assert (
            ElementTree.fromstring(base64.b64decode(image["src"].split(",")[1])).tag[-3:] == "svg"
        )


def test_users_text_stays_text(page):
    for name in ODD:
        assert all(name in page.text[part] for part in ("bands", "misses", "zones", "sets", "data"))
    assert all(text in page.text["record"] for text in (ODD[0], "<b>warned", "a: </pre><i>"))
    assert "<b>warned" in page.text["answer"]


def test_the_first_table_gives_the_results_cheapest_first(page, zonal):
    assert next(iter(page.text)) == "answer"
    expected = zonal.results.query("tau == 0.9").sort_values("cost")
    for cells, row in zip(page.rows["answer"][1:4], expected.itertuples(), strict=True):
        assert cells[0].endswith(row.method)
        assert float(cells[1].replace(",", "")) == pytest.approx(row.cost, abs=0.5)
        assert float(cells[3]) == pytest.approx(row.reserve_mw, abs=0.05)
        shares = [float(share) / 100 for share in re.findall(r"([\d.]+)%", cells[5])]
        assert shares == pytest.approx(
            [row.adequacy, row.adequacy_low, row.adequacy_high], abs=6e-4
        )
    assert "Test results at a target of 80%" in page.text["answer"]


def test_misses_by_hour_are_in_local_time(page, zonal):
    adequate = zonal.main["moment_polytope"].intervals["adequate"]
    expected = 100 * (~adequate).groupby(adequate.index.tz_convert("Europe/Madrid").hour).mean()
    (row,) = (r for r in page.rows["misses"] if len(r) == 25 and "moment_polytope" in r[0])
    assert [float(cell) for cell in row[1:]] == pytest.approx(list(expected), abs=0.5)


def test_a_stage_that_learned_nothing_is_named(page):
    assert "The contextual stage did not beat its start" in page.text["methods"]
    assert "static stage did not" not in page.text["methods"]


@pytest.mark.parametrize(
    ("fault", "winner"),
    [
        ({}, "percentile"),
        ({"adequate": held(0.9)}, "percentile"),
        ({"adequate": held(0.7)}, "moment_polytope"),
        ({"shortfall_mw": lambda t: 0.01 * (np.arange(len(t)) == 7)}, "moment_polytope"),
        (
            {"adequate": held(0.95), "weight": lambda t: np.where(t["adequate"], 1.0, 10.0)},
            "moment_polytope",
        ),
    ],
)
def test_the_answer_is_the_cheapest_method_that_passes(zonal, fault, winner):
    study = with_intervals(
        zonal,
        covariance={"cost": 300.0, "adequate": True},
        moment_polytope={"cost": 200.0, "adequate": held(0.95)},
        percentile={"cost": 100.0, "adequate": held(0.95), **fault},
    )
    headline, paragraphs = verdict(Ranking(study, True))
    assert headline == f"{winner} is the cheapest method that meets the 90% target."
    assert "with no shortfall" in paragraphs[0]
    saved = 200 if winner == "percentile" else 100
    assert f"costs {saved} $/h less than covariance" in paragraphs[1]
    assert "whose adequacy was 100%, with no shortfall" in paragraphs[1]
    assert "buying less reliability" in paragraphs[1]


def test_no_method_is_named_when_all_are_below_the_target(zonal):
    study = with_intervals(zonal, **{name: {"adequate": held(0.7)} for name in zonal.main})
    headline, paragraphs = verdict(Ranking(study, True))
    assert headline == "No method meets the 90% target."
    assert "significantly below the target" in paragraphs[0]
    assert "less than" not in " ".join(paragraphs)


def test_beating_a_reference_that_is_short_is_no_saving(zonal):
    study = with_intervals(
        zonal,
        covariance={"cost": 1e6, "shortfall_mw": 5.0},
        percentile={"adequate": True},
    )
    against = verdict(Ranking(study, True))[1][1]
    assert "is not a saving" in against
    assert "a mean shortfall of 5.00 MW" in against


def test_an_answer_under_the_target_says_so_and_names_one_that_is_not(zonal):
    study = with_intervals(
        zonal,
        moment_polytope={"cost": 130.0, "adequate": held(0.95)},
        percentile={"cost": 100.0, "adequate": lambda t: np.arange(len(t)) >= 40},
    )
    headline, paragraphs = verdict(Ranking(study, True))
    assert headline.startswith("percentile")
    assert headline.endswith("within sampling error.")
    assert "is moment_polytope, with 95.0% adequacy and no shortfall, for 30.0 $/h" in paragraphs[3]


def test_a_tie_is_called_one(zonal):
    noisy = {"cost": lambda t: 100.01 + 50 * np.sin(np.arange(len(t)) * 2 * np.pi / 120)}
    study = with_intervals(
        zonal,
        moment_polytope={"cost": 100.0, "adequate": True},
        percentile={**noisy, "adequate": True},
    )
    assert "That is within sampling error" in verdict(Ranking(study, True))[1][2]


def test_cautions_come_before_the_table_when_shortage_dominates(tmp_path):
    program = zonal_program(two_zones(p_max_mw=101.0))
    study = study_of(history_of(ODD), program, ["covariance", "moment_polytope"], frontier=False)
    page = page_of(study, tmp_path)
    answer = page.text["answer"]
    assert "No method meets the 90% target without shortfall." in answer
    assert study.warnings
    assert all(answer.index(text) < answer.index("Test results") for text in study.warnings)
    for cells in page.rows["answer"][1:]:
        assert "is penalty" in cells[1]
        assert "%" not in cells[4]
        assert cells[-1].startswith("not met")


def test_a_backtest_in_megawatts_shows_no_money(tmp_path):
    history = history_of(["load", "wind", "solar"], rows=2400, step="15min")
    history.actual.iloc[2000:2100] = np.nan
    history.actual.iloc[2300, 0] = 1e8
    program = zonal_program(megawatts_system(history.series, generation=["wind", "solar"]))
    methods = [Method.named(name) for name in ("covariance", "row_space")]
    plan = Plan(Rules(0.9), calibrator=Calibrator("online"), frontier=False)
    study = run_study(
        history, program, methods, rolling(history, SHARES, 0.5, 7, Rules().timing(history)), plan
    )
    settings = dict(mpl.rcParams)
    page = page_of(study, tmp_path, money=False)
    assert dict(mpl.rcParams) == settings
    assert not re.search(r"\$|[Pp]rice|[Cc]ost|cheap", " ".join(page.text.values()))
    assert "what solar adds" in page.text["sets"]
    assert "last refit" in page.text["sets"]
    (load,) = (row for row in page.rows["data"] if row[0] == "load")
    assert load[-2:] == ["100", "1"]
    assert float(load[5]) == pytest.approx(4, rel=0.1)  # the glitch is not in the spread


def test_one_method_on_one_series(tmp_path):
    history = history_of(["load"], rows=200)
    program = zonal_program(megawatts_system(history.series))
    page = page_of(study_of(history, program, ["moment_polytope"]), tmp_path, money=False)
    assert "histogram" in page.text["sets"]
    assert "no training curves" in page.text["methods"]
    assert "only 2 days" in page.text["answer"]
    assert "Saving" not in page.text["answer"]
    assert not {"differences", "network"} & set(page.text)


def test_a_network_names_its_lines_outages_and_buses(tmp_path):
    buses = {"zone": [ODD[0], ODD[0], ODD[1]], "load_mw": [0.0, 50.0, 150.0]}
    lines = {
        "from_bus": ["a", "b", "a"],
        "to_bus": ["b", "<c>", "<c>"],
        "susceptance_mw_per_rad": 500.0,
        "rating_mw": [500.0, 500.0, 90.0],
    }
    network = Network(
        pd.DataFrame(buses, index=["a", "b", "<c>"]),
        pd.DataFrame(lines, index=["ab", "bc", "<ac>"]),
    )
    program = network_program(two_zones(network=network), outages=True)
    study = study_of(history_of(ODD), program, ["moment_polytope"], frontier=False)
    rows = {row[0]: row[1:] for row in page_of(study, tmp_path).rows["network"]}
    assert rows["<ac>"] == rows["<ac> after losing ab"] == ["100%", "30.00"]
    assert (rows["a"], rows["<c>"]) == (["10.00"], ["40.00"])


@pytest.mark.parametrize(
    ("share", "text"),
    [(0.95, "95.0%"), (0.9912, "99.12%"), (0.99999, "99.999%"), (1e-5, "0.001%"), (1.0, "100%")],
)
def test_a_share_is_never_rounded_to_all_or_none(share, text):
    assert percent(share) == text


def test_decimals_follow_the_size_of_a_column():
    assert amounts([12345.6, -0.2, np.nan]) == ["12,346", "0", "\N{EN DASH}"]
    assert amounts([0.0123, 0.004]) == ["0.0123", "0.0040"]


def test_each_set_that_is_drawn_has_the_margins_drawn_with_it(small_history, program, stepped):
    folds, methods = [holdout(small_history, SHARES)], [stepped("contextual_polytope")]
    study = run_study(small_history, program, methods, folds, Plan(Rules(0.9)))
    (each,) = study.main.values()
    directions, sets = each.model.directions, _scene(study, each).sets
    assert len(sets) == 3
    for drawn in sets:
        offsets, spreads = drawn.shape.support(directions.matrix)
        margins = (offsets + drawn.radius * spreads).clamp(min=directions.floor).detach()
        np.testing.assert_allclose(margins[0, directions.zonal], drawn.margins, rtol=1e-5)


def test_the_ties_section_gives_the_closed_forms_of_two_normal_zones(tmp_path):
    history, tie = history_of(["a", "b"], rows=6000), {"forward_mw": 500, "backward_mw": 500}
    ties = pd.DataFrame([{"from": "a", "to": "b", **tie}])
    system = megawatts_system(history.series, zones={"a": ["a"], "b": ["b"]}, ties=ties)
    methods = {"alone": Method.named("moment_polytope", ties=False), "shared": "moment_polytope"}
    study = rl.compare(history, zonal_program(system), methods, tau=0.9, split=SHARES, out=tmp_path)
    # The deviations are 4 and 5. Alone, each zone holds the root of the level.
    alone = stats.norm.ppf((1 + 0.9**0.5) / 2) * np.array([4, 5])
    zones = pd.read_csv(tmp_path / "zones.csv", index_col="method")
    np.testing.assert_allclose(zones.loc["shared", "alone_mw"], alone, rtol=0.1)
    assert zones.loc["alone", "alone_mw"].isna().all()
    (tie,) = pd.read_csv(tmp_path / "ties.csv").itertuples()
    assert (tie.method, tie.binding_share, tie.saving) == ("shared", 0, pytest.approx(0, abs=1e-6))

    page = Page(tmp_path / "report.html")
    rows = {row[0]: row[1:] for row in page.rows["ties"]}
    assert (rows["1alone"][0], rows["2shared"][0]) == ("judged alone", "shared pro rata")
    pooled = stats.norm.ppf(0.95) * np.hypot(4, 5)
    assert [*map(float, rows["all zones"])] == pytest.approx([alone.sum(), pooled] * 2, rel=0.1)
    misses = (~study.evaluations["shared"].intervals["adequate"]).sum()
    assert f"what the ties could bring in {misses} of" in page.text["sets"]
    assert "Judged with each zone alone: alone." in page.text["answer"]


def test_shortfall_behind_a_transfer_limit_points_to_ties(small_history, small_system):
    history = small_history.between(None, "2024-01-20")
    scarce = replace(small_system, generators=small_system.generators.assign(reserve_max_mw=10.0))
    tight = replace(small_system, zones=small_system.zones.assign(transfer_limit_mw=[np.nan, 5]))
    for system, transfers in ((scarce, False), (tight, True)):
        program = zonal_program(system, transfers=transfers)
        said = repr(rl.compare(history, program, "covariance", report=False))
        assert "cannot hold the margins" in said
        assert ("system.ties" in said) == transfers
