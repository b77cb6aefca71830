import csv
import io
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from saemodels.reporting.summary import format_value


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.sources = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def test_html_keeps_labels_as_text(results, estimates, hostile):
    summary = results.summary(title="<script>")
    page = Page(summary.as_html() + summary.tables[1].as_html() + estimates.summary()._repr_html_())
    assert set(page.tags) <= {"table", "caption", "tr", "th", "td", "p"}
    assert {*hostile, *results.params.index, "<script>"} <= set(page.texts)
    assert "b" not in Page(estimates._repr_html_()).tags


def test_csv_neither_splits_nor_runs_labels(results, estimates, hostile, tmp_path):
    rows = list(csv.reader(io.StringIO(results.summary().as_csv())))
    coefficients = [row for row in rows if len(row) == 7][1:]
    assert [row[0] for row in coefficients] == results.params.index.tolist()
    assert_allclose([float(row[1]) for row in coefficients], results.params, atol=1e-3)
    estimates.to_csv(tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv", dtype={"area": str})
    assert table.area[: len(hostile)].tolist() == [f"'{x}" if x[0] in "=@" else x for x in hostile]
    assert_allclose(table.estimate, estimates.estimate, rtol=1e-12)
    assert '\n"\'=1+1",' in estimates.summary().as_csv()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(results, estimates, tmp_path):
    summaries = [results.summary(), estimates.summary(), results.diagnostics().summary()]
    body = "\n".join(summary.as_latex() for summary in summaries)
    document = f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}"
    (tmp_path / "out.tex").write_text(document, encoding="utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "out.tex"],
        cwd=tmp_path,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout.decode()[-800:]
    assert r"a\_b \& c" in body


@pytest.mark.parametrize("scale", 10.0 ** np.arange(-16, 17, 2))
def test_numbers_keep_four_digits_at_any_scale(scale):
    assert float(format_value(-1.23456 * scale)) == pytest.approx(-1.23456 * scale, rel=5e-4)


def test_workbook(results, estimates, hostile, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    estimates.to_excel(tmp_path / "out.xlsx", max_cv=0.15)
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert book.sheetnames == ["estimates", "model", "diagnostics", "Y"]
    assert all(cell.data_type != "f" for sheet in book for row in sheet for cell in row)
    table = pd.read_excel(tmp_path / "out.xlsx", dtype={"area": str}).set_index("area")
    assert table.index[: len(hostile)].tolist() == hostile
    assert_allclose(
        table.astype(float), estimates.summary_frame(max_cv=0.15).astype(float), rtol=1e-14
    )
    model = {row[0]: row[1] for row in book["model"].values}
    assert model["Intercept"] == pytest.approx(results.params["Intercept"], rel=1e-14)
    assert model["rng"] == "4321"
    assert "Normality" in [row[0] for row in book["diagnostics"].values]


def test_report(estimates, hostile, tmp_path):
    pytest.importorskip("matplotlib")
    estimates.to_report(tmp_path / "out.html", title="<u>Rates</u>")
    page = Page((tmp_path / "out.html").read_text(encoding="utf-8"))
    assert not {"b", "i", "u", "script", "link"} & set(page.tags)
    assert page.tags.count("img") == 5
    assert all(source.startswith(("data:image/png", "#")) for source in page.sources)
    assert {
        *hostile,
        "4321",
        sae.__version__,
        np.__version__,
        estimates.results.model.formula,
    } <= set(page.texts)


def test_exports_without_the_data_or_the_fit(results, tmp_path):
    pytest.importorskip("matplotlib"), pytest.importorskip("openpyxl")
    results.save(tmp_path / "fit", remove_data=True)
    sae.load(tmp_path / "fit").get_prediction().to_report(tmp_path / "out.html")
    assert "remove_data" in (tmp_path / "out.html").read_text(encoding="utf-8")
    table = pd.DataFrame(
        {"estimate": [1.0, 2.0], "mspe": [0.1, np.inf]}, index=[12345678901234567, 5]
    )
    sae.AreaEstimates(table).to_excel(tmp_path / "out.xlsx")
    assert pd.read_excel(tmp_path / "out.xlsx", dtype=str).iloc[0, 0] == "12345678901234567"


def test_a_failed_export_leaves_the_old_file(estimates, tmp_path, monkeypatch):
    openpyxl = pytest.importorskip("openpyxl")

    def half_written(self, path):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    path = tmp_path / "out.xlsx"
    path.write_bytes(b"old")
    monkeypatch.setattr(openpyxl.Workbook, "save", half_written)
    with pytest.raises(OSError, match="No space"):
        estimates.to_excel(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def test_a_missing_library_names_its_extra(estimates, tmp_path, monkeypatch):
    for name in ("openpyxl", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r"saemodels\[excel\]"):
        estimates.to_excel(tmp_path / "out.xlsx")
    with pytest.raises(ImportError, match=r"saemodels\[plot\]"):
        estimates.plot_ranked()
