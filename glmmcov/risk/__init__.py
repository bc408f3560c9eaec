"""From a binomial fit and a book of obligors to the distribution of next period's loss."""
