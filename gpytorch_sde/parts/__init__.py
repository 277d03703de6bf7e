"""The optional parts of a model, one to a file. The rest of the library asks them, and names none."""
