"""Draws and their likelihood ratios."""
