"""From no knowledge to a start, a metric and a sampler."""
