"""A model as a file, as a ``state_dict`` and as a summary."""
