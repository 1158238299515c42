"""The settings and fixtures are those of the tests."""

from tests.conftest import *  # noqa: F403
