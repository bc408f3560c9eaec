"""The meaningful cells that are refused. docs/limits.md gives the reason for each."""

# The names of the kinds, by the name of the use that refuses them.
HOLES = {
    "exact_loglik": ("smooth", "smooth+serial+reml", "smooth+zi", "smooth+ordinal", "smooth+multinomial"),
}


def is_known_hole(kind, use):
    return kind.name in HOLES.get(use.name, ())
