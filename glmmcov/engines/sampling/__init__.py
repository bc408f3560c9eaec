"""The engines that integrate by sampling, and what they share."""
