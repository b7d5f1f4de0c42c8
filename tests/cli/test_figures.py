import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxsurv
from jaxsurv import datasets


def test_library_plots_draw_the_estimates():
    channing = datasets.load_channing()
    curve = jaxsurv.lynden_bell(
        "entry", "time", "event", data=channing, start=816, censoring="residual"
    ).survival
    assert set(curve.values) <= set(curve.plot().lines[0].get_ydata())
    wedge = jaxsurv.plot_truncation("entry", "time", "event", data=channing)
    assert sum(len(points.get_offsets()) for points in wedge.collections) == 462
    pyplot.close("all")


def test_a_figure_is_fit_for_a_paper(command, tmp_path, monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda x, *a, **k: figures.append(x) or save(x, *a, **k))
    words = "paired --example --n-resamples 9 --seed 0 --plot"
    assert command(words, tmp_path / "a.pdf", "--by", "laser").status == 0
    assert b"/Type3" not in (tmp_path / "a.pdf").read_bytes()
    panels = [ax for ax in figures[0].axes if ax.get_xlabel() == "time (months)"]
    assert len(panels) == 3  # both members, and then each of them by group
    assert [x.get_linestyle() for x in panels[0].lines] == ["-", "--"]
    assert "censored" in [x.get_text() for x in panels[0].get_legend().get_texts()]
    assert [x.get_text() for x in panels[0].texts] == ["at risk", "time1", "time2"]
    row, eyes = panels[0].child_axes[0], datasets.load_retinopathy()
    expected = [str((eyes.time1 >= t).sum()) for t in row.get_xticks()]
    assert [x.get_text() for x in row.get_xticklabels()] == expected
    command(words, tmp_path / "a.png", "--dpi", "40")
    assert np.shape(pyplot.imread(tmp_path / "a.png"))[:2] == (192, 460)


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_an_unwritable_figure_costs_no_report(command, tmp_path, flags):
    (tmp_path / "taken.png").mkdir()
    run = command("paired --example --n-resamples 9 --plot", tmp_path / "taken.png", *flags)
    assert (run.status, "log-rank" in run.out, "Cannot write --plot" in run.err) == (1, True, True)
