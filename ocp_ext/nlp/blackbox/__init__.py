"""Python functions in a model: batched calls, finite differences and noise."""
