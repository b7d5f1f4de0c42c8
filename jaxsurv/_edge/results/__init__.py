"""Frozen results that print well in a terminal and a notebook."""
