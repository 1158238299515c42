"""The notebooks run with no warning of the model, and draw as many pictures as they store."""

import nbformat
import pytest
from nbclient import NotebookClient

from .reference_tables import ROOT


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch, request):
    if "jwst" in path.stem:
        monkeypatch.setenv("ZEUSJAX_DATA", str(request.getfixturevalue("observations").resolve()))
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    assert pictures(notebook) == stored > 0
    assert not [one.text for one in outputs(notebook) if "ModelWarning" in one.get("text", "")]
