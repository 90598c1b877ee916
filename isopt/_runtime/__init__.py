"""What surrounds a method: limits, workers, checkpoints and progress."""
