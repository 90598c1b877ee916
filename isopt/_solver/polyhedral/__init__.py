"""The finish for optima on kinks: cutting planes on a fixed set of scenarios."""
