// The vector loops for vectors of LANES doubles, in the namespace SET.
#define QUOTED(name) #name
#define NAME_OF(name) QUOTED(name)

namespace SET {
#include "vectors.h"

#include "densities.h"
#include "passes.h"
#include "series.h"

#include "pair_densities.h"

#include "edges.h"

const Loops loops = {NAME_OF(SET), LANES,  elementary, derivatives,   partials,        expand,
                     tabulate,     whiten, gram,       edge_products, sampled_products};
}  // namespace SET

#undef LANES
#undef SET
