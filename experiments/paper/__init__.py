"""The paper's tables and figures, and checks of its theory."""
