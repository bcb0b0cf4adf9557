"""Exploratory item factor analysis, and how many factors to take."""
