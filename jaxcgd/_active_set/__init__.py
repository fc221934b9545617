"""The end of a small constrained solve: Newton's steps on the constraints that hold."""
