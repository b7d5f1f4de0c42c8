"""Jeong's paired log-rank and independence tests."""
