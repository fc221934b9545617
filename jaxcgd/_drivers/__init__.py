"""The ways to run a solve. Each is written once, and knows no algorithm."""
