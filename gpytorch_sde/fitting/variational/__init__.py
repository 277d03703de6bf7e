"""Maximising the evidence lower bound over the parameters and the states' paths together."""
