"""What a model answers: smoothing, filtering, tracking and simulation, and their results."""
