"""Time a multinomial and a zero-inflated Poisson on a million rows, beside glum's plain GLM on `credit`.

The time runs from the formula to the printed summary. The multinomial should take at most 4 of those GLMs, and 2 GB.
"""

import families
import harness
import workloads
from smooth_speed import best_times, by_glum, peak_megabytes, row

import glmmcov as gc

OUTCOMES = "outcome ~ s(age) + s(ltv) + score + (1 | quarter, serial=ar1)"
CLAIMS = "claims ~ x1 + x2 + x3 + (0 + industry | quarter)"


def multinomial():
    data = workloads.mortgages()[0]
    return best_times(lambda: str(gc.glmer(OUTCOMES, data, "multinomial")))


def zero_inflated():
    data = families.book(1_000_000).astype({"industry": "category"})
    return best_times(lambda: str(gc.glmer(CLAIMS, data, "poisson", ziformula="~ x1")))


if __name__ == "__main__":
    times = {"The multinomial, on mortgages": multinomial()}
    megabytes = peak_megabytes()
    times["The zero-inflated Poisson"] = zero_inflated()
    glm = by_glum()
    rows = [row(name, found) | {"GLMs": f"{found[1] / glm[1]:.1f}" if glm else ""} for name, found in times.items()]
    print(harness.hardware())
    harness.print_table([*rows, row("glum's plain GLM, on credit", glm)])
    print(f"The process held at most {megabytes:.0f} MB for the multinomial, with its data.")
