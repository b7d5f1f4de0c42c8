"""The survival of the whole population, when entry is independent only given covariates."""
