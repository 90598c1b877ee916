"""Estimates at a given decision: values alone, with no gradient and no search."""
