"""What a notebook gets: tables that agree with the results, and objects that can be kept."""

import copy
import dataclasses
import pickle
from html.parser import HTMLParser

import numpy as np
import pytest

import ftcopt

MARKUP = "<img src=x> & </div>"


class Shown(HTMLParser):
    """The tags, the text and the table rows of an object's HTML."""

    def __init__(self, item):
        super().__init__()
        self.tags, self.text, self.rows = set(), "", []
        self.feed(item._repr_html_())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_data(self, data):
        self.text += data
        if self.rows and self.rows[-1] and self.lasttag in ("td", "th", "span"):
            self.rows[-1][-1] += data.strip()


def test_the_tables_give_the_verdicts_the_timeline_and_the_design(results):
    verdicts = [row[:2] for row in Shown(results).rows[1:]]
    assert verdicts == [["calm", "safe"], ["burst", "violated"], ["other", "safe"]]
    assert ["1", "fault"] in [row[:2] for row in Shown(results["burst"]).rows]
    rows = Shown(results.design).rows
    assert ["x", "bar", "1", "-2", "3"] in rows
    assert ["controllers.main", "lqr"] in [row[:2] for row in rows]


def test_a_quick_run_and_no_run_are_shown_too(lag_study, results):
    assert Shown(lag_study().simulate("burst", detailed=False)).rows[1][0] == "violated"
    assert "No scenario has been run" in Shown(ftcopt.Results(results.design, {})).text


def test_a_refuted_set_is_flagged_wherever_its_design_is_used(results):
    refuted = {"kind": "invariant", "status": "refuted", "evidence": "proved", "reason": "x leaves"}
    design = ftcopt.Design(results.design.data | {"sets": {"safe": refuted}})
    run = dataclasses.replace(results["calm"], design=design)
    for item in (design, run, ftcopt.Results(design, {"calm": run})):
        assert "The set safe is refuted: x leaves" in Shown(item).text
        assert "proved" not in Shown(item).text


def test_text_stays_text(tables):
    tables |= {"name": MARKUP, "scenarios": {MARKUP: {"duration": 1, "description": MARKUP}}}
    tables["states"]["x"]["unit"] = MARKUP
    results = ftcopt.Study(tables).run()
    for item in (results, results.design, results[MARKUP]):
        assert Shown(item).text.count(MARKUP) >= 2
        assert "img" not in Shown(item).tags


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_results_can_be_pickled_and_copied(results, saved, copied):
    for original in (results, ftcopt.load_results(saved)):
        again = copied(original)
        assert type(again["calm"]) is ftcopt.Result and type(again.design) is ftcopt.Design
        assert again["calm"].design is again.design
        assert again.design.data == original.design.data
        assert again["burst"].summary == original["burst"].summary
        np.testing.assert_array_equal(again["burst"]["x"], original["burst"]["x"])
        assert not np.shares_memory(again["burst"]["x"], original["burst"]["x"])
