"""The finish for an optimum on kinks: cutting planes."""
