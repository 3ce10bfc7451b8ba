"""What a solver is, and the task that it is handed."""
