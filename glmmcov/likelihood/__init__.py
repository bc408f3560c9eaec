"""Passes over the rows, the linear algebra of the effects, and the integrals.

Notation, shared by every module here. Per row, s, w, w' and w'' are the first derivative of the
log-density in η and minus its next three. u holds the effects, with covariance D = ΛΛ', and

    A = Z'WZ        B = Z'WX        S = Λ(I + Λ'AΛ)⁻¹Λ'        M = I − AS        P = MA

S is the effects' conditional covariance. r is Z's at the mode, where u = Dr. A function f of D has
the gradient G for which df = ½ tr(G dD). docs/methods.md derives the formulas.
"""
