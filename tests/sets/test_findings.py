from ftcopt.sets.findings import Findings, SpotCheck


def test_only_what_was_shown_is_stored_and_other_details_stay():
    shown = Findings(hold_covered=False, proved_given=[], share_of_ranges=0.0)
    stored = {"core": 1, "hold_covered": False, "proved_given": [], "share_of_ranges": 0.0}
    assert shown.details({"core": 1}) == stored
    assert Findings.read(stored) == shown
    assert Findings().details() == {}


def test_only_a_broken_limit_contradicts_a_set():
    for broke, said in ((0, ""), (1, "words")):
        stored = Findings(spot_check=SpotCheck(2, broke, 0, 1.0, [], None, "words")).details()
        assert Findings.read(stored).contradiction == said
