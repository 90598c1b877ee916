"""The finish for a smooth optimum: dual averaging in epochs, then a Newton step."""
