"""The trust-region Newton search that every objective shares."""
