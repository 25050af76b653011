"""Why a case has no feasible dispatch: the few limits that must give, and by how much."""
