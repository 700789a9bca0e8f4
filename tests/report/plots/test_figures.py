import dataclasses
import io

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from ftcopt import InputError, Results


def test_frames_are_copies_with_units(results):
    frame = results["calm"].frame
    assert frame.attrs["units"]["x"] == "bar" and frame["x"][0] == 2
    frame.loc[0, "x"] = 7
    assert results["calm"]["x"][0] == 2
    np.testing.assert_array_equal(results.frame.loc["burst"]["x"], results["burst"]["x"])


def test_reprs_are_short(results):
    assert repr(results) == "<Results of 'lag': calm safe, burst violated, other safe>"
    assert repr(results["burst"]).startswith("<Result 'burst': violated, not recovered, x crossed")
    assert repr(results.design) == "<Design of 'lag': main>"


def test_plot_makes_a_figure_of_states_and_inputs(results):
    matplotlib.use("Agg")
    axes = results["burst"].plot()
    assert [ax.get_ylabel() for ax in axes] == ["x (bar)", "u (kg/s)"]
    assert axes[-1].get_xlabel() == "time (min)"
    np.testing.assert_array_equal(axes[0].lines[0].get_ydata(), results["burst"]["x"])
    calm = results["calm"].plot(Figure().subplots(), "x")
    assert "↓ limit -2" in [note.get_text() for note in calm.texts]
    matplotlib.pyplot.close(axes[0].figure)


def test_plot_uses_the_axes_given_and_names_stay_text(results):
    names = [r"$\broken{$", "_hidden"]
    runs = {name: dataclasses.replace(results["calm"], name=name) for name in names}
    ax = Figure().subplots()
    assert Results(results.design, runs).plot(ax, "x") is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [*names, "limit"]
    ax.figure.savefig(io.BytesIO(), format="svg")


def test_plot_says_what_is_wrong(results):
    with pytest.raises(InputError, match="did you mean 'u.command'"):
        results["calm"].plot(signals="u.comand")
    with pytest.raises(InputError, match="1 axes for 2 signals"):
        results["calm"].plot(Figure().subplots(), ["x", "u"])
