"""The notebooks run, and draw the pictures that they are stored with."""

import nbformat
import pytest
from nbclient import NotebookClient

from .reference_tables import ROOT


def pictures(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch, request):
    if "jwst" in path.stem:
        monkeypatch.setenv("ZEUSJAX_DATA", str(request.getfixturevalue("observations").resolve()))
    monkeypatch.setenv("SHORT_CHAIN", "1")
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    assert pictures(notebook) == stored > 0
