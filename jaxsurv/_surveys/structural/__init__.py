"""The same method for a cohort: the structural model (Chiou et al., 2019)."""
