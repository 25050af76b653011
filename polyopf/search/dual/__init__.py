"""Steps that prove lower bounds."""
