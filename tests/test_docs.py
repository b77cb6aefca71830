"""Every Python block and example of the README and the manual runs, and the API page is whole."""

import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest

import saemodels

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]
EXTRAS = {"dask", "distributed", "geopandas", "libpysal", "matplotlib", "openpyxl", "pyarrow"}


def run(work):
    try:
        work()
    except ImportError as error:
        if not any(name in str(error) for name in EXTRAS):
            raise
        pytest.skip(f"an extra is not installed: {error}")
    finally:
        if "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(BLOCK.findall(page.read_text(encoding="utf-8")))
    namespace = {"__name__": "__main__"}
    run(lambda: exec(compile(code, str(page), "exec"), namespace))
    assert any("saemodels" in repr(value) for value in namespace.values())


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda s: s.name)
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run(lambda: runpy.run_path(str(script), run_name="__main__"))
    assert re.search(r"\d\.\d", capsys.readouterr().out)


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"saemodels\.([\w.]*\w)", page))
    public = set(saemodels.__all__)
    for name in saemodels.__all__:
        if inspect.ismodule(package := getattr(saemodels, name)):
            public |= {f"{name}.{own}" for own in package.__all__ if own not in saemodels.__all__}
    assert listed == public
