"""Checks of what users pass: on the host for everyday calls, and while tracing for twins."""
