"""Linear algebra with derivatives: forming their matrices, and solving by their products."""
