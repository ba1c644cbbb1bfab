"""All that is peculiar to format 1: its description, and the rules by which its modal recurrence was fitted."""
