"""Fitting the modal recurrence: what the rows hold, the forms that could extend it, and a guide over them."""
