"""What all plots share."""

from fl_mmimo.report import style


def test_a_footer_is_saved_below_the_legend(tmp_path):
    figure, (axes,) = style.new_figure(6, 3)
    axes.plot([1, 2], label="a line")
    legend = figure.legend(loc="outside lower center")
    style.add_footer(figure, ["Energy model: transmitted data and CPUs only."] * 5)
    drawn = []
    parts = figure.texts[-1], legend
    figure.canvas.mpl_connect(
        "draw_event", lambda _: drawn.append([each.get_window_extent().frozen() for each in parts])
    )
    style.save(figure, tmp_path / "figure.png")
    footer, key = drawn[-1]
    assert 0 <= footer.y0 < footer.y1 < key.y0
