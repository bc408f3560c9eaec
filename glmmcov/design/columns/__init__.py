"""From the user's table and a formula's expressions to evaluated columns."""
