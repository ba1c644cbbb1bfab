"""The fit of a panel: passes over its series, and then the NumPyro program on the curve that they share."""
