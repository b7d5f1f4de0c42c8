"""Cox's model with delayed entry, and the methods that are built on it."""
