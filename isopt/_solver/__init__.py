"""The methods: from a program to an outcome, in arrays alone."""
