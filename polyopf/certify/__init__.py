"""The exact checker of certificates. It imports nothing else of polyopf."""
