"""From a point or a ray to a proof, or to nothing."""
