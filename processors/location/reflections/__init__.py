"""Ranks places by how well the grid's predicted pattern of fronts fits what the sensors saw."""
