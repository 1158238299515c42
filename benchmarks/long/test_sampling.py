"""The sampler's slowest path: NUTS where the cosmology is free."""

from tests import test_sampling as sampling

bent = sampling.bent


def test_nuts_on_a_posterior_that_bends_with_the_cosmology(bent):
    sampling.test_a_posterior_that_bends_with_the_cosmology(bent, target_acceptance=0.85)
