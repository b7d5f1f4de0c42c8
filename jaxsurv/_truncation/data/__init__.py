"""Truncated data as users pass them: their checks, and the doubts that they raise."""
