"""Which items are bad, and why: classical analysis, fit, and differential item functioning."""
