"""Ways of solving a penalized problem. Arrays in, arrays out."""
