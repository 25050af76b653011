"""Studies: a network's OPF with the user's own rows, variables and objective."""
