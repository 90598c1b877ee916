"""The one door to the oracles: the program, its batches and its budget of rows."""
