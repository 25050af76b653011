"""A dispatch that the user brings: reading it from another tool's output, and judging it."""
