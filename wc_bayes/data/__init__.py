"""Tables, columns, scaling and example data sets."""
