"""Laws whose coordinates are independent, each an increasing function of its own score."""
