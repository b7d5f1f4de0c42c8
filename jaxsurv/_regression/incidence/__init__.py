"""The cumulative incidence of competing outcomes (Aalen and Johansen, 1978)."""
