import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from saemodels.storage import files as saving
from tests.area.helpers import make_areas, model_of

FIT_AND_SAVE = """
import sys
import numpy as numbers
import saemodels as sae
from tests.area.helpers import make_areas

def root(x):
    return numbers.sqrt(x)

class Inflated(sae.FayHerriot):
    def estimate_variance(self, endog, method):
        return self.factor * super().estimate_variance(endog, method)

areas = make_areas()
formula = "y ~ center(x1) * region + bs(root(x2), df=4) + standardize(numbers.log(size))"
model = Inflated(formula, areas, sampling_var="var", area="area")
model.factor = 2
results = model.fit("amrl")
results.save(sys.argv[1])
print([*results.predict(areas[:3].drop(columns="area")), *results.mspe(reps=5, rng=0)])
"""


def rewrite_manifest(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["saemodels.json"] = change(members["saemodels.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_encodings_functions_and_subclasses_survive_in_another_process(tmp_path, request):
    path = tmp_path / "fit.sae"
    command = [sys.executable, "-c", FIT_AND_SAVE, path]
    printed = subprocess.run(
        command, capture_output=True, check=True, cwd=request.config.rootpath
    ).stdout
    loaded = sae.load(path)
    found = [*loaded.predict(make_areas()[:3].drop(columns="area")), *loaded.mspe(reps=5, rng=0)]
    assert_allclose(found, json.loads(printed), rtol=1e-10)


def test_code_from_another_python_is_asked_for(tmp_path):
    def root(x):
        return np.sqrt(x)

    areas, path = make_areas(), tmp_path / "fit.sae"
    results = model_of(areas, "y ~ root(x2)").fit()
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(areas), results.predict())
    results.save(path)
    rewrite_manifest(path, lambda text: text.replace('"python": "3.', '"python": "2.'))
    assert_allclose(sae.load(path).predict(), results.predict())
    with pytest.raises(ValueError, match="namespace={'root'"):
        sae.load(path).predict(areas)
    assert_allclose(sae.load(path, namespace={"root": root}).predict(areas), results.predict())


def test_a_function_does_not_carry_a_frame_into_the_file(tmp_path):
    areas = make_areas()

    def relative(x):
        return x / areas.x2.mean()

    with pytest.warns(sae.SAEWarning, match="relative holds or refers to data"):
        model_of(areas, "y ~ relative(x2)").fit().save(tmp_path / "fit", remove_data=True)


def test_every_kind_of_column_comes_back(tmp_path):
    areas = make_areas(unsampled=2).assign(
        day=pd.date_range("2020", periods=40),
        band=lambda f: pd.cut(f.x1, 3),
        count=pd.array([None, *range(39)], dtype="Int64"),
        mixed=[(1, 2), "x", None, 1.5] * 10,
    )
    results = model_of(areas, "y ~ x1 + band", transform=sae.Log(shift=1)).fit()
    results.save(tmp_path / "fit")
    loaded = sae.load(tmp_path / "fit")
    assert_frame_equal(loaded.model.area_data, areas)
    options = {"steps": [sae.Benchmark(by="band", size="size")], "reps": 20, "rng": 0}
    estimates = results.get_prediction(areas, **options)
    assert_frame_equal(
        loaded.get_prediction(areas, **options).summary_frame(), estimates.summary_frame()
    )
    assert loaded.summary().as_text() == results.summary().as_text()
    estimates.save(tmp_path / "estimates")
    assert sae.load(tmp_path / "estimates").summary().as_text() == estimates.summary().as_text()


def test_remove_data(tmp_path):
    areas = make_areas().assign(secret="do not publish")
    results = model_of(areas).fit()
    results.save(tmp_path / "fit", remove_data=True)
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        content = b"".join(archive.read(name) for name in archive.namelist())
    assert b"do not publish" not in content and areas.y[0].tobytes() not in content
    assert b"saemodels.area" not in content and b"saemodels.base" not in content
    loaded = sae.load(tmp_path / "fit")
    mixed = areas[:2].assign(area=["a000", "new"])
    assert_allclose(loaded.predict(mixed), results.predict(mixed))
    assert_allclose(loaded.mspe(), results.mspe())
    assert loaded.summary().as_text() == results.summary().as_text()
    assert results.model.endog is not None
    for needs_data in (
        lambda: loaded.resid,
        lambda: loaded.predict(steps=[sae.LimitedTranslation()]),
    ):
        with pytest.raises(ValueError, match="remove_data"):
            needs_data()


def test_newer_and_damaged_files_are_refused(tmp_path):
    path = tmp_path / "fit"
    model_of(make_areas()).fit().save(path)
    whole = path.read_bytes()
    flipped = bytes(byte ^ (255 * (i == 200)) for i, byte in enumerate(whole))
    for content in (whole[: len(whole) // 2], flipped, b"", pickle.dumps(1)):
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            sae.load(tmp_path / "bad")
    rewrite_manifest(
        path, lambda text: json.dumps(json.loads(text) | {"format": saving.FORMAT_VERSION + 1})
    )
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        sae.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    results, path = model_of(make_areas()).fit(), tmp_path / "fit"
    results.save(path)
    old = path.read_bytes()

    def full_disk(*args):
        raise OSError("No space left on device")

    monkeypatch.setattr(zipfile.ZipFile, "writestr", full_disk)
    with pytest.raises(OSError, match="No space"):
        results.save(path)
    assert path.read_bytes() == old and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("term", ["rank(x2)", "I(x2 - census.mean())"])
def test_nor_does_a_formula_carry_a_column(term, tmp_path):
    areas, census = make_areas(), np.random.default_rng(0).uniform(1, 3, 500)

    def rank(x):
        return np.searchsorted(np.sort(census), x)

    results = model_of(areas, f"y ~ {term}").fit()
    with pytest.warns(sae.SAEWarning, match="only its name"):
        results.save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        assert not any(census[7].tobytes() in archive.read(name) for name in archive.namelist())
    with pytest.raises(ValueError, match="namespace="):
        sae.load(tmp_path / "fit").predict(areas)
    loaded = sae.load(tmp_path / "fit", namespace={"rank": rank, "census": census})
    assert_allclose(loaded.predict(areas), results.predict())
