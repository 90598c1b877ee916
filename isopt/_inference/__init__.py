"""From replicates to error bars, and the checks that set the status."""
