"""The semi-survival copula fit: by the published ``equations``, or by full ``likelihood``."""
