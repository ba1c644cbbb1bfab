"""The paper's recurrence, other sequence models, and base models."""
