"""The Hager-Zhang line search (section 4 of the paper)."""
