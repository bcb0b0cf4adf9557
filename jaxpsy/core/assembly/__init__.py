"""Test assembly as an integer programme (van der Linden, 2005), which HiGHS solves."""
