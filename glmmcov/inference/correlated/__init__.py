"""What follows a fit with `residual=`."""
