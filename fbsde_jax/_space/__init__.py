"""Space alone: the generator L of X on a grid, and the operators that give Z and Γ."""
