"""The notebooks run with no warning of the model, and draw as many pictures as they store."""

import nbformat
import pytest
from nbclient import NotebookClient

from .reference_tables import ROOT

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
TESTED = 1  # `make long` runs the others, which take minutes


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def run(path, monkeypatch, request):
    if "jwst" in path.stem:
        monkeypatch.setenv("ZEUSJAX_DATA", str(request.getfixturevalue("observations").resolve()))
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    assert pictures(notebook) == stored > 0
    assert not [one.text for one in outputs(notebook) if "ModelWarning" in one.get("text", "")]


@pytest.mark.parametrize("path", NOTEBOOKS[:TESTED], ids=lambda path: path.stem)
def test_notebook(path, monkeypatch, request):
    run(path, monkeypatch, request)
