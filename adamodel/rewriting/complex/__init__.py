"""Complex models as real ones. Each complex expression becomes a pair: a real one with a last axis (Re, Im)."""
