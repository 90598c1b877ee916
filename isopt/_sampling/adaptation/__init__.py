"""All that fits a sampler to its draws, or looks for regions that it misses."""
