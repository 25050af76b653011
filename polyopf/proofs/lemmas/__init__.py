"""Turn what a search found into lemmas for the exact checker. Nothing here needs to be trusted."""
