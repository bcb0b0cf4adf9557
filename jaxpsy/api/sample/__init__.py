"""The sample's design: groups, weights, clusters, strata and replicates, read in one place."""
