"""Polyhedra, and the nearest point of one in a metric."""
