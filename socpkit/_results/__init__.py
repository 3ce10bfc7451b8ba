"""Solutions, simulations and evaluations, with their reports and plots."""
