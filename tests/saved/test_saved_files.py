import json
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from saemodels.base.saving import FORMAT_VERSION
from tests.saved.cases import CASES, FOLDER, country, numbers


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.sae")), ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_a_released_file_opens_whole(path):
    saved = sae.load(path)
    assert_allclose(numbers(saved), json.loads(path.with_suffix(".json").read_text()), rtol=1e-7)
    assert "=====" in saved.summary().as_text()
    if isinstance(saved, sae.AreaEstimates):
        return
    options = {"reps": 4, "rng": 0}
    if getattr(saved.model, "survey", None) is not None and "means" not in path.stem:
        options["exog"] = country().census
    if path.stem == "ebp_spree":
        options["exclude"] = "census"
    assert (np.asarray(saved.mspe("bootstrap", **options)) > 0).all()


def layout(path):
    """Each class in a file, with the names of its attributes."""
    found = set()

    def visit(record):
        if "object" in record:
            kind, state = record["object"]
            found.update((kind["class"], name) for name, _ in state["dict"])
        return record

    with zipfile.ZipFile(path) as archive:
        assert not [name for name in archive.namelist() if name.endswith(".pickle")]
        text = archive.read("saemodels.json")
    assert b'"module": "saemodels' not in text
    json.loads(text, object_hook=visit)
    return found


@pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_format_changes_only_with_its_version(name, tmp_path):
    CASES[name]().save(tmp_path / "now")
    assert layout(tmp_path / "now") == layout(FOLDER / f"format_{FORMAT_VERSION}" / f"{name}.sae")
