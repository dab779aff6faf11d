"""From keys to fingerprints, in three forms that must agree: one value, Arrow and Spark SQL."""
