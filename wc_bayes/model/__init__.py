"""Rings, base models, recurrences, the two factors and the NumPyro model."""
