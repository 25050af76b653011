"""Many cases, one after another, with the set-up shared where the equipment is the same."""
