"""Problems with `ForAll`: sums of squares give the unknowns, and samples give the bound."""
