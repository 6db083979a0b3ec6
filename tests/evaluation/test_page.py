from cirlight.evaluation.page import page
from cirlight.evaluation.targets import Results
from tests.evaluation.examples import grouped_figures


def test_names_and_warnings_are_shown_as_text():
    figures = grouped_figures(["<i>north", "<i>south"])
    results = Results(figures["rows"], {"<i>price": figures}, has_several=True)
    html = page(results, {"<i>price": {}}, source="<i>homes.csv", warnings=["<i>few rows"])
    assert "<i>" not in html
    for text in ("north", "south *", "price", "homes.csv", "few rows"):
        assert f"&lt;i&gt;{text}" in html
