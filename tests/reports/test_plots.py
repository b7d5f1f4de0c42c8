"""What is drawn is the estimate and its interval, and nothing hides it."""

import numpy as np
import pytest
from matplotlib import pyplot

import jaxsurv
from jaxsurv import datasets, reports, simulate
from tests.samples import drawn, truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
QUICK = dict(weight="clayton", copula="clayton")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def sera(n):
    time = np.random.default_rng(0).uniform(0, 60, n)
    # A plateau and then a jump, where intervals that are joined up go most wrong.
    return jaxsurv.current_status_cdf(time, np.cos(np.arange(n)) < np.where(time < 50, 0.3, 2))


CURVES = {
    "current status": lambda: sera(400),
    "published fit": lambda: (
        jaxsurv.fit_truncation_copula(*truncated(0, 120), censoring="independent").survival
    ),
    "double truncation": lambda: (
        jaxsurv.double_truncation_npmle(
            *drawn(simulate.doubly_truncated, 0, 120, width=(0.3, 0.7))
        ).cdf
    ),
    "long": lambda: jaxsurv.lynden_bell(*truncated(0, 30_000)).survival,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", CURVES)
def test_the_band_is_the_interval_between_any_two_steps(kind):
    curve = CURVES[kind]()
    corners = curve.plot().collections[0].get_paths()[0].vertices
    left, right = np.sort([corners[:-1, 0], corners[1:, 0]], axis=0)
    times = (curve.times[1:] + curve.times[:-1])[:: len(curve.times) // 400 + 1] / 2
    heights = [corners[:-1, 1][(left < t) & (t < right)] for t in times]
    drawn_ends = np.array([(x.min(), x.max()) for x in heights]).T
    # Steps of a long curve that move it by less than a pixel are merged.
    np.testing.assert_allclose(
        drawn_ends, curve.confidence_interval(times), atol=2e-4 if kind == "long" else 1e-12
    )


def test_costly_intervals_are_drawn_only_where_they_are_known():
    curve = sera(4000)
    (bars,) = curve.plot().collections
    ends = np.array(bars.get_segments())
    assert len(ends) == 25
    np.testing.assert_allclose(ends[..., 1].T, curve.confidence_interval(ends[:, 0, 0]))


def test_curves_on_one_axis_get_their_own_colours_and_labels():
    ax = None
    for seed, color in enumerate([None, None, "black"]):
        curve = jaxsurv.lynden_bell(*truncated(seed, 120)).survival
        ax = curve.plot(ax, label=f"site {seed}", color=color)
    colours = [line.get_color() for line in ax.lines if line.get_label().startswith("site")]
    assert (len(set(colours)), colours[2]) == (3, "black")
    assert [x.get_text() for x in ax.get_legend().get_texts()][:3] == [f"site {k}" for k in "012"]


def assert_tidy(figure):
    figure.draw_without_rendering()
    for ax in figure.axes:
        assert ax.has_data()
        if legend := ax.get_legend():
            assert legend.get_window_extent().y0 >= ax.get_window_extent().y1 - 1


def test_groups_are_overlaid():
    report = reports.truncation(
        "entry", "time", "event", data=datasets.load_channing(), by="sex", start=816, **QUICK
    )
    assert_tidy(figure := report.plot())
    overlay, groups = figure.axes[-1], report.results["groups"]
    assert [x.get_text() for x in overlay.get_legend().get_texts()][:2] == [
        "sex = female",
        "sex = male",
    ]
    for line, group in zip(overlay.lines, groups.values(), strict=True):
        assert set(group["curves"]["assuming independence"].values) <= set(line.get_ydata())


def test_a_hazard_in_reverse_time_is_named_so():
    report = reports.truncation(
        "incubation",
        "lapse",
        data=datasets.load_aids(),
        right_truncated=True,
        covariates="group",
        boundary="closed",
        **QUICK,
    )
    assert "reverse-time hazard ratio" in report.plot().axes[1].get_ylabel()
    assert "reverse-time hazard ratio, group" in str(report)


@pytest.mark.parametrize(("last_entry", "panels"), [(0, 1), (29.5, 3)])
def test_an_effect_without_an_estimate_leaves_no_blank_panel(last_entry, panels):
    entry = np.append(np.zeros(29), last_entry)
    figure = reports.truncation(entry, np.arange(1.0, 31), **QUICK).plot()
    assert_tidy(figure)
    assert len(figure.axes) == panels


@pytest.mark.slow
def test_a_luminosity_function_is_on_logarithmic_axes(tmp_path):
    value, limit, redshift = drawn(simulate.flux_limited, 0, 150)
    for transform, scale, axis in (
        ("luminosity", lambda x: 10 ** (x + 50), "log"),
        ("magnitude", lambda x: -2.5 * x, "linear"),
    ):
        report = reports.efron_petrosian(scale(value), scale(limit), redshift, transform=transform)
        assert_tidy(figure := report.plot(tmp_path / "a.png", dpi=40))
        assert (figure.axes[1].get_xscale(), figure.axes[1].get_yscale()) == (axis, "log")
        assert len(report.to_dict()["curves"]["without the evolution"]) >= 3
