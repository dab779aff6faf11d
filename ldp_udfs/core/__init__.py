"""The mechanism, sketches and estimators. NumPy is the only dependency."""
