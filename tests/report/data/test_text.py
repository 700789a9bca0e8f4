from ftcopt.report.data.text import product


def test_equal_units_become_a_power():
    assert product(["cm"] * 4) == "cm⁴"
    assert product(["mol/L", "K", "", "mol/L"]) == "(mol/L)² × K"
