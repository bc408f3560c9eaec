"""From evaluated columns to the response, the model matrices and the random terms."""
