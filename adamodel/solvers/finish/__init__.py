"""The second-order finishes, which take over from an adaptive method."""
