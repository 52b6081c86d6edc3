"""Models that become real and convex by a rewriting, each in a folder of its own."""
