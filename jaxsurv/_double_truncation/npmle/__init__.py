"""The nonparametric maximum likelihood estimate. A *slot* is a distinct time, with a mass f."""
