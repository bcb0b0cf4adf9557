"""A year's work from one file: calibrate, update the pool, fix the form, score and report."""
