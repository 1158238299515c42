"""From a chain to a paper: predictions, derived parameters, goodness of fit, and tables."""
