"""Every reference case of the paper's model, as users compile it."""

from tests.test_default_level import CASES, in_own_process


def test_cases():
    found = in_own_process(*CASES)
    assert sorted(found) == CASES
    assert not [case for case, errors in found.items() if not all(x <= 1 for x in errors.values())]
