"""Laws whose coordinates depend on one another."""
