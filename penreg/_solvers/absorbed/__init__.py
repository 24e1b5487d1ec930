"""The solver that absorbs one large factor, by a Schur complement."""
