"""The marginal likelihood by importance sampling, over each independent component of the effects.

Arrays run over (components, strata, effects, points). A stratum holds one draw of the latent
scales or shifts of non-normal effects; normal effects have a single stratum.
"""
