"""Affine models: their exact likelihood, their starts, and the search among their forms."""
