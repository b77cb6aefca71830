import importlib
import json
import sys
import zipfile

import pytest

import saemodels as sae
from saemodels.storage import import_paths, lasting, migrations, records
from saemodels.storage.files import FORMAT_VERSION
from tests.area.helpers import make_areas, model_of
from tests.saved.cases import CASES, FOLDER, SCRIPTED, check, runs_here, write
from tests.saved.first_release import PATHS

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")
RELEASED = sorted(FOLDER.glob("format_*/*.sae"))


def name_of(path):
    return f"{path.parent.name}/{path.stem}"


@pytest.mark.parametrize("path", RELEASED, ids=name_of)
def test_a_released_file_opens_whole(path):
    if not runs_here(path):
        pytest.skip("Its code was compiled by another version of Python.")
    check(path)


@pytest.mark.parametrize("path", [p for p in RELEASED if "subclass" in p.stem], ids=name_of)
def test_a_scripts_subclass_opens_after_every_module_has_moved(path, monkeypatch):
    if not runs_here(path):
        pytest.skip("Its code was compiled by another version of Python.")
    expected = sae.load(path).predict()
    importer = importlib.import_module
    lasting._modules()

    class Moved:
        @staticmethod
        def import_module(name):
            if name.startswith("saemodels."):
                raise ModuleNotFoundError(name)
            return importer(name)

    # No path that a file names can be imported, whether by us or by pickle.
    monkeypatch.setattr(import_paths, "importlib", Moved)
    for name in {f"saemodels.{old.rpartition('.')[0]}" for old in PATHS}:
        monkeypatch.delitem(sys.modules, name, raising=False)
    assert sae.load(path).predict().equals(expected)


def test_every_path_of_the_first_release_leads_somewhere():
    for old, name in PATHS.items():
        module, _, attribute = f"saemodels.{old}".rpartition(".")
        assert import_paths.imported(module, attribute) is lasting.find(name)
    assert import_paths.imported("saemodels.long.gone").FayHerriot is sae.FayHerriot
    assert import_paths.imported("saemodels.long.gone", "FayHerriot.fit") is sae.FayHerriot.fit
    with pytest.raises((ImportError, AttributeError)):
        import_paths.imported("saemodels.long.gone", "Nothing")


def layout(path):
    """Each of our classes in a file, with the names of its attributes."""
    found = set()

    def visit(record):
        if "object" in record and "class" in record["object"][0]:
            kind, state = record["object"]
            found.update((kind["class"], name) for name, _ in state["dict"])
        return record

    with zipfile.ZipFile(path) as archive:
        json.loads(archive.read("saemodels.json"), object_hook=visit)
    return found


@pytest.mark.parametrize("name", CASES)
def test_todays_files_are_portable_and_listed(name, tmp_path):
    write(tmp_path, [name])
    path = tmp_path / f"{name}.sae"
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    assert name in SCRIPTED or not [member for member in members if member.endswith(".pickle")]
    for content in members.values():
        content = content.replace(b"saemodels.datasets.make_country", b"")  # A note on the source.
        for banned in (b"saemodels.", b"<f16", b"PosixPath", b"numpy.core", b"._core", b"pandas"):
            assert banned not in content
    for record, attribute in layout(path):
        assert attribute in records.listed_attributes(records.CLASSES[record])
    released = FOLDER / f"format_{FORMAT_VERSION}" / path.name
    if released.exists():
        new = layout(path) - layout(released)
        added = {attribute for state in migrations.ADDED.values() for attribute in state}
        assert {attribute for _, attribute in new} <= added, "Say what older files hold instead."
        assert layout(released) <= layout(path), "Raise FORMAT_VERSION, and migrate older files."
    if name in SCRIPTED or name == "columns":
        check(path)


def test_the_allow_list_has_every_class_and_its_records():
    for cls in records.CLASSES.values():
        listed = records.listed_attributes(cls)
        for name in getattr(cls, "data_attributes", ()):
            assert listed[name] is records.Kind.RECORDS


def test_an_unlisted_attribute_is_never_written_silently(tmp_path):
    results = model_of(make_areas()).fit()
    results.model.vintage = 2020
    with pytest.warns(sae.SAEWarning, match="vintage is not among"):
        results.save(tmp_path / "fit")
    assert sae.load(tmp_path / "fit").model.vintage == 2020


def test_old_records_are_migrated_by_name_also_in_subclasses(monkeypatch):
    def rename(state):
        state["tuning"] = state.pop("k")

    monkeypatch.setitem(migrations.ADDED, "FayHerriot", {"later": [], "formula": "unused"})
    changes = [("RobustFayHerriot", 1, rename), ("FayHerriot", 0, dict.clear)]
    monkeypatch.setattr(migrations, "CHANGES", [*migrations.CHANGES, *changes])
    model = sae.load(FOLDER / "format_1" / "robust.sae").model
    assert (model.tuning, model.later, model.formula) == (1.345, [], "y ~ x1 + x2")
