"""Tables, inventories and stored results. Units are converted here and nowhere else."""
