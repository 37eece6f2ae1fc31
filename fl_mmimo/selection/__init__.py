"""Client-selection policies. Each is a function of a SelectionView."""
