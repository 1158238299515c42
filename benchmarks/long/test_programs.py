"""The longer notebooks, and the released program with today's default physics throughout."""

import pytest

from tests import test_notebooks as notebooks
from tests import test_released_program as released

pytestmark = released.pytestmark


@pytest.mark.parametrize("path", notebooks.NOTEBOOKS[notebooks.TESTED :], ids=lambda x: x.stem)
def test_notebook(path, monkeypatch, request):
    notebooks.run(path, monkeypatch, request)


@pytest.mark.parametrize("name", released.UPGRADED)
def test_released_program(name, zeusjax, monkeypatch):
    released.run(name, zeusjax, monkeypatch)


def test_the_part_that_runs_class_after_its_upgrade_step(zeusjax, monkeypatch):
    released.test_part(released.WITH_CLASS, zeusjax, monkeypatch)
