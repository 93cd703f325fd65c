import dataclasses
import io

import numpy as np

import jaxident as ji

DECAY = "x' = -a*x"


def test_the_figure_shows_data_run_and_residuals(known_fit):
    t = np.linspace(0, 2, 21)
    bump = 0.01 * (np.arange(21) == 20)
    figure = ji.plot_fit(known_fit(DECAY, a=3), {"t": t, "x": np.exp(-3 * t) + bump})
    above, below = figure.axes
    data, curve = above.lines
    np.testing.assert_array_equal(data.get_ydata(), np.exp(-3 * t) + bump)
    np.testing.assert_allclose(curve.get_ydata(), np.exp(-3 * curve.get_xdata()), atol=1e-4)
    np.testing.assert_allclose(below.lines[1].get_ydata(), bump, atol=1e-4)
    assert figure.get_suptitle() == "x' = -3*x"


def test_a_long_record_keeps_its_outlier(known_fit):
    t = np.linspace(0, 1, 30_000)
    x = np.exp(-t) + (np.arange(len(t)) == 12_345)
    drawn = ji.plot_fit(known_fit(DECAY, a=1), {"t": t, "x": x}).axes[0].lines[0].get_ydata()
    assert len(drawn) < len(t) / 2
    assert drawn.max() == x.max()


def test_the_first_six_records_are_drawn(known_fit):
    t = np.linspace(0, 1, 9)
    figure = ji.plot_fit(known_fit(DECAY, a=1), [{"t": t, "x": np.exp(-t)}] * 8)
    titles = [panel.get_title("left") for panel in figure.axes[::2]]
    assert titles == [f"record {n} of 8" for n in range(1, 7)]


def test_a_unit_is_not_read_as_a_formula(known_fit, tmp_path):
    (tmp_path / "a.csv").write_text("t,x ($\\nonsense$)\n0,8\n1,4\n2,2\n3,1\n")
    figure = ji.plot_fit(known_fit(DECAY, a=0.7), ji.read(tmp_path / "a.csv"))
    figure.savefig(io.BytesIO(), dpi=20)
    assert figure.axes[0].get_ylabel() == "x ($\\nonsense$)"


def test_a_run_that_diverges_is_drawn_and_says_so(known_fit):
    t = np.linspace(0, 10, 400)
    panel = ji.plot_fit(known_fit("x' = a*(1 + x^2)", a=1), {"t": t, "x": np.sin(t)}).axes[0]
    assert "diverges" in panel.get_title("left")
    assert np.ptp(panel.get_ylim()) < 10


def test_censored_samples_are_marked_and_residuals_suit_the_likelihood(known_fit):
    t = np.linspace(0, 3, 13)
    x = np.exp(-t + 0.1 * (-1) ** np.arange(13))
    fit = dataclasses.replace(
        known_fit(DECAY, a=1),
        below={"x": 0.1},
        noise={"x": 0.1},
        refinement=ji.Refinement(likelihood="log-normal"),
    )
    above, below = ji.plot_fit(fit, {"t": t, "x": x}).axes
    (marks,) = (line for line in above.lines if line.get_label() == "below limit")
    np.testing.assert_array_equal(marks.get_xydata(), [[each, 0.1] for each in t[x < 0.1]])
    exact = np.count_nonzero(x > 0.1)
    np.testing.assert_allclose(below.lines[1].get_ydata(), (-1.0) ** np.arange(exact), atol=0.15)
