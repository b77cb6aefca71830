import importlib.util

from saemodels import demo


def test_the_demo_prints_three_fits_and_writes_its_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    demo.main([])
    printed = capsys.readouterr().out
    for expected in ("0.01855", "122.58", "GSPREE", "synthetic", "Arora and Lahiri"):
        assert expected in " ".join(printed.split())
    plotted = importlib.util.find_spec("matplotlib") is not None
    assert (tmp_path / "saemodels-demo.html").exists() == plotted
    assert printed.splitlines()[-1].endswith("saemodels-demo-atlas.html")
    assert "Households in poverty" in (tmp_path / "saemodels-demo-atlas.html").read_text(
        encoding="utf-8"
    )
