"""The paper's iterations, as written."""
