"""Luminosity evolution in a flux-limited survey (Efron and Petrosian, 1992)."""
