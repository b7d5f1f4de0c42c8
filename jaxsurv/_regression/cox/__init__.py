"""The fit of Cox's model: hazard ratios, a profile's curve, and checks of its assumptions."""
