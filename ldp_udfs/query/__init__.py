"""From SQL and options to a join graph: parsing, names, and each role's ε."""
