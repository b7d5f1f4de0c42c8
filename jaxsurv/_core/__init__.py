"""Array primitives that the methods share."""
