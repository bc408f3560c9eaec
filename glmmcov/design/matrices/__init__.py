"""Model matrices as codes and small tables, and which of their columns are aliased."""
