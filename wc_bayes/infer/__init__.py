"""Guides, starting values, SVI and NUTS."""
