"""An outcome in the user's own names."""
