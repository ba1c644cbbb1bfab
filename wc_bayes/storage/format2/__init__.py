"""All that is peculiar to format 2: its modal recurrence had one layout of weights, where format 3 has parts."""
