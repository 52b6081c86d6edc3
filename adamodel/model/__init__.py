"""Problems, objectives, options and statistics."""
