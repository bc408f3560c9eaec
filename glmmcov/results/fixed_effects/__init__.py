"""What a fit reports of its fixed effects: marginal means, Wald tests and tables for papers."""
