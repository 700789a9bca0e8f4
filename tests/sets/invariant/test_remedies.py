"""A jacketed reactor under a PI controller, whose hold is too long for a proof."""

import ftcopt

STUDY = """
format = 1
time_unit = "min"
sample_time = 0.05
[states]
c = { guess = 0.1, min = 0, max = 0.35 }
T = { guess = 380, min = 355, max = 395 }
J = { guess = 368, min = 320, max = 395 }
[inputs]
q = { nominal = 11.875, min = 1, max = 18 }
[faults]
scale = { min = 0, max = 0.4 }
[definitions]
r = "9 * exp(9000 * (1 / 380 - 1 / T)) * c"
[equations]
c = "1 - c - r"
T = "130 * r - (T - 320) - (1 - scale) * 4.75 * (T - J)"
J = "q * (320 - J) + (1 - scale) * 47.5 * (T - J)"
[diagnosis]
noise = { c = 0.001, T = 0.05, J = 0.05 }
[recovery]
band = { T = 1 }
[controllers.main]
kind = "pid"
variable = "T"
[sets.proved]
kind = "invariant"

"""


def test_the_reactor_is_told_the_sample_time_that_gives_it_a_set(tmp_path):
    (path := tmp_path / "reactor.toml").write_text(STUDY)
    study = ftcopt.load_study(path).with_overrides({"sets.proved.trials": 10})
    found = study.design().data["sets"]["proved"]
    assert found["status"] == "undecided"
    step = float(found["reason"].partition("gives a set: a sample time of ")[2].split()[0])
    # The loop has poles at -5.9 +- 7.9j and -55, so a useful answer lies between these.
    assert 0.1 / 55 < step < 0.05
