"""Text to expressions, and what can be read from them. Nothing is evaluated as Python."""
