"""The mathematics of the engines that do not maximise the likelihood: 2pl, fe and em."""
