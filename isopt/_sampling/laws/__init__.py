"""SciPy's laws as maps from independent standard normal scores."""
