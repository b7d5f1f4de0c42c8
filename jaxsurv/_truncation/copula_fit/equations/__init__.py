"""The copula fit by the estimating equations of Emura, Wang and Hung (2011)."""
