"""The samplers behind the built-in families: tilts, shifts and mixtures of a law."""
