"""Maps under switches that are not the default."""

from tests import test_dark_ages as dark_ages


def test_a_box_of_the_dark_ages_without_bubbles():
    dark_ages.test_a_box_has_the_mean_and_the_power(bubbles=False)
