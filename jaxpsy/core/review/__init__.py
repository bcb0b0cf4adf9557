"""The statistics of an item review, from responses and tables of the engine's curves."""
