"""The papers' simulation tables, rerun beside their printed values."""
