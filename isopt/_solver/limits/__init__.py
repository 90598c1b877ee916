"""Limits, as linear rows about the incumbent and a Lagrangian in place of the objective."""
