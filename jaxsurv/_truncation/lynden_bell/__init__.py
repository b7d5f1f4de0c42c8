"""The product-limit curves under quasi-independence (Lynden-Bell, 1971)."""
