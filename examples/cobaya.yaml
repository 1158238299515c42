# A problem file in cobaya, from the root of the checkout:
#   cobaya-run examples/cobaya.yaml
# Add your own theory code and likelihoods, and free the cosmological parameters that are fixed here.
likelihood:
  zeusjax.cobaya.ProblemLikelihood:
    problem: examples/cobaya.toml # its free parameters come with their priors
    cosmology: camb # whose names these are. Or classy

params:
  ombh2: 0.0223828
  omch2: 0.1201075
  H0: 67.81
  As: 2.100549e-9
  ns:
    prior: { dist: norm, loc: 0.9649, scale: 0.0042 }
    proposal: 0.003

sampler:
  mcmc: { Rminus1_stop: 0.05 }

output: chains/galaxies
