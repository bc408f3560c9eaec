"""The file that holds a fit: JSON and plain arrays in a zip archive, with no pickle and no code to run."""
