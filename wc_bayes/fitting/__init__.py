"""The steps of a fit, and the record that it ends in."""
