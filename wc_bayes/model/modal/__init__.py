"""The default recurrence: its forms, priors, smoother and roll-out."""
