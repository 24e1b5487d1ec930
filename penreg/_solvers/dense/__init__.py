"""The dense solver: one decomposition, after which every lam is a rescaling."""
