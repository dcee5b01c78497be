"""The marginal linear response: measured from data, computed from a model, and used to predict."""
