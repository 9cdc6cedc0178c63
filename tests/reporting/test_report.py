"""Summaries and displays."""

import io
import re
from html.parser import HTMLParser
from itertools import pairwise

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skhdm import (
    OLS,
    DoubleSelection,
    EffectsDisplay,
    Estimates,
    Holm,
    PValueDisplay,
    RomanoWolf,
    SelectionDisplay,
)
from skhdm._report.text import format_number
from tests.helpers import (
    EVERY_MODEL,
    allows,
    draw_inputs,
    fit_to,
    simulate,
    simulate_study,
)

matplotlib.use("agg")
NAMES = ["<b>bold</b>", "from $5 to $9_^{", "año: 50% & más", "[a|b]", "constant"]
NAMES += [
    f"female:industry[T.Finance, Insurance and Real Estate, group {j}]"
    for j in range(57)
]
DISPLAYS = [EffectsDisplay, PValueDisplay, SelectionDisplay]


@pytest.fixture(scope="module")
def model():
    X, y = simulate(600, 62)
    X[:, 4] = 1
    with pytest.warns(UserWarning, match="'constant'"):
        return DoubleSelection().fit(
            pd.DataFrame(X, columns=NAMES), pd.Series(y, name="<i>")
        )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_text_fits_a_terminal_and_cuts_no_name(model):
    for summary in model.summary(), RomanoWolf.from_estimator(model).summary():
        text = str(summary)
        assert max(map(len, text.splitlines())) <= 80
        assert all(name in text for name in NAMES)
        assert "the target is constant" in " ".join(text.split())


@given(
    st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300)
)
def test_numbers_keep_three_digits(value):
    assert float(format_number(value)) == pytest.approx(value, rel=0.005)
    assert len(format_number(value)) <= 10


def test_html_keeps_names_as_text(model):
    class Reader(HTMLParser):
        text, tags = "", ()

        def handle_starttag(self, tag, attrs):
            self.tags += (tag,)

        def handle_data(self, data):
            self.text += data

    reader = Reader()
    reader.feed(model.summary()._repr_html_())
    assert all(name in reader.text for name in [*NAMES, "<i>"])
    assert not {"b", "i"} & set(reader.tags)


def test_latex_and_csv(model):
    summary = model.summary(0.9)
    latex = summary.to_latex(caption="Gaps")
    for escaped in (
        r"\textless{}b",
        r"\$9\_\textasciicircum{}\{",
        r"50\% \&",
        r"{[}a\textbar{}b]",
        "Std. error",
    ):
        assert escaped in latex
    table = pd.read_csv(io.StringIO(summary.to_frame().to_csv()), index_col=0)
    assert list(table.index) == NAMES
    assert_allclose(table["effect"], model.effects_)
    assert_allclose(table[["lower", "upper"]], model.conf_int(0.9))


@allows("counts")
def test_the_header_says_what_was_done():
    given = draw_inputs("frequency+clusters", 300)
    text = " ".join(
        str(Holm(OLS(cov_type="HC3")).fit(*simulate(), **given).summary()).split()
    )
    total = given["sample_weight"].sum()
    for fact in (
        "Holm",
        "least squares",
        "Rows: 300",
        "Clusters: 40",
        f"frequency, adding up to {total}",
        "(CR3), t(39)",
    ):
        assert fact in text


@pytest.mark.parametrize("display", DISPLAYS)
def test_62_long_names_are_whole_apart_and_inside_the_figure(model, display):
    shown = display.from_estimator(model)
    shown.figure_.canvas.draw()
    labels = shown.ax_.get_yticklabels()
    assert sorted(label.get_text().replace("\n", " ") for label in labels) == sorted(
        NAMES
    )
    boxes = [label.get_window_extent() for label in labels]
    assert min(box.x0 for box in boxes) >= 0
    assert all(above.y0 >= below.y1 - 1 for above, below in pairwise(boxes))
    assert [text.get_text() for text in shown.ax_.texts] == ["not estimated"]
    other = plt.subplots()[1]
    assert shown.plot(ax=other).ax_ is other


def test_displays_draw_the_models_numbers(model):
    effects = EffectsDisplay.from_estimator(model, level=0.9, random_state=0)
    joint = model.conf_int(0.9, joint=True, random_state=0).dropna()
    drawn = [
        line[:, 0] for line in effects.ax_.collections[1].get_segments() if len(line)
    ]
    assert_allclose(drawn, joint)
    pvalues = PValueDisplay.from_estimator(model, methods="holm", sort=False)
    expected = np.maximum(Holm.from_estimator(model).pvalues_, 1e-4)
    assert_allclose(pvalues.ax_.lines[0].get_xdata(), expected)
    selection = SelectionDisplay.from_estimator(model, max_controls=100)
    assert_array_equal(selection.table, model.selected_[:, model.selected_.any(axis=0)])
    limited = SelectionDisplay.from_estimator(model, max_controls=5)
    assert f"{selection.table.shape[1] - 5} less used" in limited.ax_.get_xlabel()


@pytest.mark.parametrize(
    "model", [m for m in EVERY_MODEL if hasattr(m, "conf_int")], ids=repr
)
def test_every_model_can_be_shown(model):
    fitted = fit_to(model, *simulate_study())
    for display in DISPLAYS:
        if display is SelectionDisplay and isinstance(model, OLS):
            with pytest.raises(TypeError, match="selects no controls"):
                display.from_estimator(fitted)
        else:
            assert len(display.from_estimator(fitted).table) == len(fitted.effects_)


def test_latex_has_the_facts_the_notes_and_even_decimals(model, tmp_path):
    summary = RomanoWolf.from_estimator(model).summary()
    latex = summary.to_latex(buf=tmp_path / "table.tex")
    assert (tmp_path / "table.tex").read_text(encoding="utf-8") == latex
    footer = " ".join(re.findall(r"footnotesize (.*)\} \\\\", latex))
    for fact in "Romano-Wolf", "Rows: 600", r"\textless{}i", "the target is constant":
        assert fact in footer
    rows = [
        line.split(" & ")[1:6]
        for line in latex.splitlines()
        if line.startswith("female")
    ]
    for column in zip(*rows, strict=True):
        assert len({len(cell.partition(".")[2]) for cell in column}) == 1
    assert r"\multicolumn{2}" in summary.to_latex(columns=["std_error"], longtable=True)


def test_latex_keeps_the_digits_of_tiny_effects():
    latex = Estimates([-3e-9, 2.0], np.diag([1e-18, 1])).summary().to_latex()
    assert "$-$3.00e$-$09 & 1.00e$-$09" in latex


@pytest.mark.parametrize("orientation", ["horizontal", "vertical"])
def test_labels_come_out_as_typed(orientation):
    labels = ["$5 to $9", "a_b & <b>"]
    estimates = Estimates([1, 2], np.eye(2)).rename(
        dict(zip(["x0", "x1"], labels, strict=True))
    )
    shown = EffectsDisplay.from_estimator(estimates, orientation=orientation)
    shown.figure_.canvas.draw()
    axis = shown.ax_.xaxis if orientation == "vertical" else shown.ax_.yaxis
    assert [(t.get_text(), t.get_parse_math()) for t in axis.get_ticklabels()] == [
        (label, False) for label in labels
    ]
    assert all(
        label in str(Holm.from_estimator(estimates).summary()) for label in labels
    )


def test_an_event_study_is_drawn_to_scale():
    estimates = Estimates([0, 0, 1, 2], np.eye(4), names=[-3, -2, 0, 1])
    shown = EffectsDisplay.from_estimator(
        estimates, orientation="vertical", random_state=0
    )
    segments = np.array(shown.ax_.collections[1].get_segments())
    assert segments[:, 0, 0].tolist() == [-3, -2, 0, 1]
    assert_allclose(segments[:, :, 1], estimates.conf_int(joint=True, random_state=0))
    with pytest.raises(ValueError, match="orientation"):
        EffectsDisplay.from_estimator(estimates, orientation="upright")


@pytest.mark.parametrize("orientation", ["horizontal", "vertical"])
def test_2000_hypotheses_fit_a_page_and_name_the_findings(orientation):
    effects = np.random.default_rng(0).normal(size=2000)
    effects[[123, 1777]] = 9
    shown = EffectsDisplay.from_estimator(
        Estimates(effects, np.eye(2000)), orientation=orientation, n_resamples=200
    )
    shown.figure_.canvas.draw()
    labels = (
        shown.ax_.xaxis if orientation == "vertical" else shown.ax_.yaxis
    ).get_ticklabels()
    assert {"x123", "x1777"} <= {label.get_text() for label in labels}
    assert not any(
        a.get_window_extent().overlaps(b.get_window_extent())
        for a, b in pairwise(labels)
    )
    assert shown.figure_.get_size_inches().max() <= 11
