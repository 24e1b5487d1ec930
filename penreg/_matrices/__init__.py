"""Design matrices as operators, so that no solver depends on how they are stored."""
