"""The choice of an equation's terms from a library of candidates, by statistical evidence."""
