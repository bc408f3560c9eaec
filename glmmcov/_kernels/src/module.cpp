// The binding. `_loops.pyi` describes each function. Results go into arrays that the caller made.
#include "arguments.h"
#include "instruction_sets.h"
#include "interpolation.h"
#include "schur.h"
#include "sorting.h"
#include "stacks.h"

namespace {

const Loops* chosen = &baseline::loops;

PyObject* instruction_sets(PyObject*, Arrays&) {
    std::vector<const Loops*> sets = available_sets();
    PyObject* names = PyTuple_New(sets.size());
    for (size_t k = 0; names && k < sets.size(); k++) PyTuple_SetItem(names, k, PyUnicode_FromString(sets[k]->name));
    return names;
}

PyObject* use(PyObject* arguments, Arrays&) {
    const char* name;
    parse(arguments, "s", &name);
    for (const Loops* set : available_sets())
        if (!strcmp(set->name, name)) return PyLong_FromLong((chosen = set)->lanes);
    return PyErr_Format(PyExc_ValueError, "this processor lacks %s", name);
}

PyObject* elementary(PyObject* arguments, Arrays& arrays) {
    const char* name;
    PyObject *in, *out;
    parse(arguments, "sOO", &name, &in, &out);
    const int function = !strcmp(name, "exp") ? 0 : !strcmp(name, "log") ? 1 : 2;
    require(function < 2 || !strcmp(name, "log1p"), name, "is not exp, log or log1p");
    Array values = arrays(in, "values", {ANY});
    chosen->elementary(function, values.size(0), values, arrays(out, "out", {values.size(0)}, WRITTEN));
    Py_RETURN_NONE;
}

Density read_density(PyObject* tuple, Index n, Arrays& arrays) {
    static const char* const names[N_KINDS] = {"logit",    "probit",    "cloglog",      "poisson", "negative_binomial",
                                               "gaussian", "gamma_log", "gamma_inverse"};
    const char* name;
    double parameter;
    PyObject *base, *y, *weights;
    parse(tuple, "sdOOO", &name, &parameter, &base, &y, &weights);
    int kind = 0;
    while (kind < N_KINDS && strcmp(name, names[kind])) kind++;
    require(kind < N_KINDS, name, "is no compiled density");
    return {kind, parameter, arrays(base, "base", {n}, OR_NONE), arrays(y, "y", {n}), arrays(weights, "weights", {n})};
}

Rows read_rows(PyObject* tuple, Arrays& arrays) {
    PyObject *x_, *features_, *offset, *starts_;
    parse(tuple, "OOOO", &x_, &features_, &offset, &starts_);
    Array x = arrays(x_, "x", {ANY, ANY}), starts = arrays(starts_, "starts", {ANY}, NEEDED, INDICES);
    const Index n = x.size(1), n_cells = starts.size(0);
    Array features = arrays(features_, "features", {ANY, n}, OR_NONE);
    require(!features.view || features.size(0) > 0, "features", "must not be empty");
    const int64_t* at = starts.indices();
    bool rising = n_cells > 0 && at[0] == 0 && at[n_cells - 1] < n;
    for (Index cell = 1; cell < n_cells; cell++) rising &= at[cell - 1] < at[cell];
    require(rising, "starts", "must rise from 0 to below the number of rows", PyExc_IndexError);
    return {n, x.size(0), features.view ? features.size(0) : 1,   n_cells,
            x, features,  arrays(offset, "offset", {n}, OR_NONE), at};
}

PyObject* derivatives(PyObject* arguments, Arrays& arrays) {
    PyObject *density_, *eta_, *out_;
    parse(arguments, "OOO", &density_, &eta_, &out_);
    Array eta = arrays(eta_, "eta", {ANY, ANY}), out = arrays(out_, "out", {ANY, eta.size(0), eta.size(1)}, WRITTEN);
    require(out.size(0) >= 1 && out.size(0) <= 5, "out", "must hold the value and up to four derivatives");
    const Density density = read_density(density_, eta.size(1), arrays);
    {
        WithoutInterpreter released(eta.size(0) * eta.size(1));
        chosen->derivatives(density, eta.size(1), eta.size(0), eta, int(out.size(0)) - 1, out);
    }
    Py_RETURN_NONE;
}

PyObject* partials(PyObject* arguments, Arrays& arrays) {
    static const char* const names[N_PAIR_KINDS] = {"ordinal_logit", "ordinal_probit", "beta_logit", "beta_probit",
                                                    "zero_inflated_poisson"};
    const char* name;
    int order;
    PyObject *y_, *weights, *eta, *second, *out_;
    parse(arguments, "(sOOOO)iO", &name, &y_, &weights, &eta, &second, &order, &out_);
    int kind = 0;
    while (kind < N_PAIR_KINDS && strcmp(name, names[kind])) kind++;
    require(kind < N_PAIR_KINDS, name, "is no compiled density of two variables");
    require(order >= 2 && order <= 4, "order", "must be from 2 to 4");
    Array y = arrays(y_, "y", {ANY});
    const Index n = y.size(0);
    const PairDensity density = {
        kind, n, y, arrays(weights, "weights", {n}), arrays(eta, "eta", {n}), arrays(second, "second", {n})};
    Array out = arrays(out_, "out", {(order + 1) * (order + 2) / 2, n}, WRITTEN);
    {
        WithoutInterpreter released(n);
        chosen->partials(density, order, out);
    }
    Py_RETURN_NONE;
}

PyObject* expand(PyObject* arguments, Arrays& arrays) {
    PyObject *rows, *source, *variance, *shift, *out[7];
    int pearson;
    parse(arguments, "OOOOp(OOOOOOO)", &rows, &source, &variance, &shift, &pearson, out, out + 1, out + 2, out + 3,
          out + 4, out + 5, out + 6);
    Expansion task{};
    task.rows = read_rows(rows, arrays), task.pearson = pearson;
    const Index n = task.rows.n, p = task.rows.p, f = task.rows.f, cells = task.rows.n_cells;
    task.variance = arrays(variance, "variance", {cells, f, f}, OR_NONE);
    task.shift = arrays(shift, "shift", {cells, f}, task.variance ? NEEDED : OR_NONE);
    task.cell_score = arrays(out[0], "cell_score", {cells, f}, WRITTEN | OR_NONE);
    task.cell_weights = arrays(out[1], "cell_weights", {cells, f, f}, WRITTEN);
    task.score = arrays(out[2], "score", {p}, WRITTEN | OR_NONE);
    task.mixed = arrays(out[3], "mixed", {cells, f, p}, WRITTEN | OR_NONE);
    task.fixed = arrays(out[4], "fixed", {p, p}, WRITTEN | OR_NONE);
    task.cubic = arrays(out[5], "cubic", {cells, f, f, f}, WRITTEN | OR_NONE);
    task.cubic_mixed =
        arrays(out[6], "cubic_mixed", {cells, f * (f + 1) / 2, p}, task.cubic ? WRITTEN : WRITTEN | OR_NONE);
    task.order = task.variance ? 4 : task.cubic ? 3 : 2;
    if (PyTuple_Check(source)) {
        PyObject *density, *beta, *coefficients;
        parse(source, "OOO", &density, &beta, &coefficients);
        task.density = read_density(density, n, arrays), task.beta = arrays(beta, "beta", {p});
        task.coefficients = arrays(coefficients, "coefficients", {cells, f});
    } else {
        task.given = arrays(source, "derivatives", {task.order + 1, n});
    }
    {
        WithoutInterpreter released(n);
        chosen->expand(task);
    }
    return Py_BuildValue("ddd", task.totals[0], task.totals[1], pearson ? task.totals[2] : double(NAN));
}

PyObject* tabulate(PyObject* arguments, Arrays& arrays) {
    PyObject *rows_, *density, *beta, *nodes_, *values, *scores;
    parse(arguments, "OOOOOO", &rows_, &density, &beta, &nodes_, &values, &scores);
    const Rows rows = read_rows(rows_, arrays);
    require(!rows.features, "features", "must be None");
    Array nodes = arrays(nodes_, "nodes", {rows.n_cells, ANY});
    const Index count = nodes.size(1);
    const Tabulation task = {rows,
                             read_density(density, rows.n, arrays),
                             count,
                             arrays(beta, "beta", {rows.p}),
                             nodes,
                             arrays(values, "values", {rows.n_cells, count}, WRITTEN),
                             arrays(scores, "scores", {rows.n_cells, count, rows.p}, WRITTEN)};
    {
        WithoutInterpreter released(rows.n);
        chosen->tabulate(task);
    }
    Py_RETURN_NONE;
}

std::vector<Block> read_blocks(PyObject* tuple, Index n, Index p, Arrays& arrays) {
    std::vector<Block> blocks;
    for (Index k = 0; k < PyTuple_Size(tuple); k++) {
        PyObject *positions_, *table_, *codes, *values;
        parse(PyTuple_GetItem(tuple, k), "OOOO", &positions_, &table_, &codes, &values);
        Array positions = arrays(positions_, "positions", {ANY}, NEEDED, INDICES);
        Array table = arrays(table_, "table", {positions.size(0), ANY});
        require(table.size(1) > 0, "table", "must have a level");
        for (Index j = 0; j < positions.size(0); j++)
            require_in_range(uint64_t(positions.indices()[j]) < uint64_t(p), "positions");
        blocks.push_back({positions.size(0), table.size(1), positions.indices(), table,
                          arrays(values, "values", {n}, OR_NONE), arrays(codes, "codes", {n}, OR_NONE, CODES).codes()});
    }
    return blocks;
}

// Runs a loop without the interpreter, and raises an error if it met a bad index.
template <class Loop>
PyObject* run_checked(Index work, const char* name, Loop loop) {
    bool in_range;
    {
        WithoutInterpreter released(work);
        in_range = loop();
    }
    require_in_range(in_range, name);
    Py_RETURN_NONE;
}

PyObject* whiten(PyObject* arguments, Arrays& arrays) {
    PyObject *tuple, *whitener_, *out_;
    parse(arguments, "O!OO", &PyTuple_Type, &tuple, &whitener_, &out_);
    Array out = arrays(out_, "out", {ANY, ANY}, WRITTEN);
    const Index p = out.size(0), n = out.size(1);
    Array whitener = arrays(whitener_, "whitener", {p, p});
    std::vector<Block> blocks = read_blocks(tuple, n, p, arrays);
    return run_checked(n, "codes",
                       [&] { return chosen->whiten({n, p, Index(blocks.size()), blocks.data()}, whitener, out); });
}

PyObject* gram(PyObject* arguments, Arrays& arrays) {
    PyObject *tuple, *shift_, *out_;
    Py_ssize_t n;
    parse(arguments, "O!nOO", &PyTuple_Type, &tuple, &n, &shift_, &out_);
    require(n >= 0, "n_rows", "must not be negative");
    Array shift = arrays(shift_, "shift", {ANY});
    const Index p = shift.size(0);
    Array out = arrays(out_, "out", {p, p}, WRITTEN);
    std::vector<Block> blocks = read_blocks(tuple, n, p, arrays);
    return run_checked(n, "codes",
                       [&] { return chosen->gram({n, p, Index(blocks.size()), blocks.data()}, shift, out); });
}

PyObject* rank(PyObject* arguments, Arrays& arrays) {
    PyObject *cells_, *out_;
    Py_ssize_t n_cells;
    parse(arguments, "OnO", &cells_, &n_cells, &out_);
    require(n_cells >= 0 && n_cells < PY_SSIZE_T_MAX, "n_cells", "must be a count");
    Array cells = arrays(cells_, "cells", {ANY}, NEEDED, CODES),
          out = arrays(out_, "out", {cells.size(0)}, WRITTEN, INDICES);
    return run_checked(out.size(0), "cells",
                       [&] { return rank_rows(cells.codes(), out.size(0), n_cells, out.indices()); });
}

PyObject* place(PyObject* arguments, Arrays& arrays) {
    PyObject *ranks_, *tuple, *store_;
    Py_ssize_t length;
    int whole;
    parse(arguments, "OO!npO", &ranks_, &PyTuple_Type, &tuple, &length, &whole, &store_);
    const Type type = whole ? CODES : DOUBLES;
    Array ranks = arrays(ranks_, "ranks", {ANY}, NEEDED, INDICES),
          store = arrays(store_, "store", {ANY, ANY}, WRITTEN, type);
    const Index count = ranks.size(0), n = store.size(0), height = store.size(1);
    require(length > 0, "length", "must be positive");
    require(PyTuple_Size(tuple) <= height, "store", "has too little room for the columns");
    std::vector<const void*> columns;
    for (Index k = 0; k < PyTuple_Size(tuple); k++) {
        Array column = arrays(PyTuple_GetItem(tuple, k), "a column", {count}, NEEDED, type);
        require(column.bytes() == store.bytes(), "a column", "must have the store's type", PyExc_TypeError);
        columns.push_back(column.data());
    }
    auto as = [&](auto item) {
        return scatter(ranks.indices(), count, columns, n, height, length, static_cast<decltype(item)*>(store.data()));
    };
    return run_checked(count, "ranks", [&] {
        if (!whole) return as(double());
        return store.bytes() == 1   ? as(int8_t())
               : store.bytes() == 2 ? as(int16_t())
               : store.bytes() == 4 ? as(int32_t())
                                    : as(int64_t());
    });
}

PyObject* product(PyObject* arguments, Arrays& arrays) {
    PyObject *left_, *right_, *out_;
    parse(arguments, "OOO", &left_, &right_, &out_);
    const Py_buffer* out = arrays.any_shape(out_, "out", WRITTEN, DOUBLES).view;
    const Py_buffer* sides[] = {arrays.any_shape(left_, "left", STRIDED, DOUBLES).view,
                                arrays.any_shape(right_, "right", STRIDED, DOUBLES).view};
    const int axes = out->ndim - 2;
    for (const Py_buffer* side : sides)
        require(side->ndim >= 2 && side->ndim <= out->ndim, "a side", "has the wrong number of dimensions");
    const Py_ssize_t *left = sides[0]->shape + sides[0]->ndim - 2, *right = sides[1]->shape + sides[1]->ndim - 2;
    const Index m = left[0], k = left[1], n = right[1];
    require(k > 0 && k <= LONGEST_SUM && right[0] == k && out->shape[axes] == m && out->shape[axes + 1] == n,
            "a matrix", "has the wrong shape");
    // The stack's axes that are longer than one, with each side's stride, which is zero where it is broadcast.
    std::vector<Index> sizes, strides[2];
    for (int axis = 0; axis < axes; axis++) {
        const bool counts = out->shape[axis] != 1;
        if (counts) sizes.push_back(out->shape[axis]);
        for (int s = 0; s < 2; s++) {
            const int own = axis - (out->ndim - sides[s]->ndim);
            const bool shared = own < 0 || sides[s]->shape[own] == 1;
            require(shared || sides[s]->shape[own] == out->shape[axis], "a stack", "has the wrong shape");
            if (counts) strides[s].push_back(shared ? 0 : sides[s]->strides[own] / 8);
        }
    }
    const Index run = sizes.empty() ? 1 : sizes.back(), total = out->len / 8;
    return run_checked(total / 16, "", [&] {
        for (Index done = 0, number = 0; done < total; done += run * m * n, number++) {
            Strided at[2];
            for (int s = 0; s < 2; s++) {
                const Py_ssize_t* last = sides[s]->strides + sides[s]->ndim - 2;
                at[s] = {static_cast<const double*>(sides[s]->buf), sizes.empty() ? 0 : strides[s].back(), last[0] / 8,
                         last[1] / 8};
                for (Index axis = Index(sizes.size()) - 2, rest = number; axis >= 0; rest /= sizes[axis--])
                    at[s].data += rest % sizes[axis] * strides[s][axis];
            }
            multiply_stacks(at[0], at[1], run, m, k, n, static_cast<double*>(out->buf) + done);
        }
        return true;
    });
}

PyObject* invert(PyObject* arguments, Arrays& arrays) {
    PyObject *stack_, *out_;
    parse(arguments, "OO", &stack_, &out_);
    Array stack = arrays(stack_, "stack", {ANY, ANY, ANY});
    const Index count = stack.size(0), size = stack.size(1);
    require(stack.size(2) == size, "stack", "must hold square matrices");
    Array out = arrays(out_, "out", {count, size, size}, WRITTEN);
    double logdet;
    {
        WithoutInterpreter released(count);
        logdet = invert_stack(stack, count, size, out);
    }
    return PyFloat_FromDouble(logdet);
}

PyObject* interpolate(PyObject* arguments, Arrays& arrays) {
    PyObject *table_, *down_, *across_, *out_;
    parse(arguments, "OOOO", &table_, &down_, &across_, &out_);
    Array table = arrays(table_, "table", {ANY, ANY});
    require(table.size(0) > 1 && table.size(1) > 1, "table", "must have two nodes each way");
    Array down = arrays(down_, "down", {ANY});
    Array across = arrays(across_, "across", {ANY, down.size(0)});
    Array out = arrays(out_, "out", {across.size(0), down.size(0)}, WRITTEN);
    {
        WithoutInterpreter released(down.size(0));
        interpolate_table(table, table.size(0), table.size(1), down, across, across.size(0), down.size(0), out);
    }
    Py_RETURN_NONE;
}

Edges read_edges(PyObject* starts_, PyObject* values_, Arrays& arrays) {
    Array starts = arrays(starts_, "starts", {ANY}, NEEDED, INDICES), values = arrays(values_, "values", {ANY, ANY});
    const Index n_blocks = starts.size(0) - 1;
    const int64_t* at = starts.indices();
    bool rising = n_blocks >= 0 && at[0] == 0 && at[n_blocks] == values.size(0);
    for (Index block = 0; block < n_blocks; block++) rising &= at[block] <= at[block + 1];
    require(rising, "starts", "must rise from 0 to the number of edges", PyExc_IndexError);
    return {n_blocks, values.size(0), values.size(1), at, values};
}

template <bool UPDATE>
PyObject* on_pairs(PyObject* arguments, Arrays& arrays) {
    PyObject *starts, *values, *first, *second, *given, *written;
    parse(arguments, "OO(OO)OO", &starts, &values, &first, &second, &given, &written);
    const Edges edges = read_edges(starts, values, arrays);
    Array other =
        arrays(UPDATE ? given : written, "the edges' array", {edges.n_edges, edges.width}, UPDATE ? NEEDED : WRITTEN);
    Array complement = arrays(UPDATE ? written : given, "complement", {ANY}, UPDATE ? WRITTEN : NEEDED);
    Index pairs = 0;
    for (Index block = 0; block < edges.n_blocks; block++) {
        const Index degree = edges.starts[block + 1] - edges.starts[block];
        pairs += degree * (degree + 1) / 2;
    }
    const int64_t* column = arrays(second, "column", {edges.n_edges}, OR_NONE, INDICES).indices();
    const int64_t* places =
        arrays(first, "places", {second == Py_None ? pairs : edges.n_edges}, NEEDED, INDICES).indices();
    const Meetings at = {second == Py_None ? places : nullptr, places, column, complement.size(0)};
    return run_checked(pairs, "places", [&] { return over_pairs<UPDATE>(edges, at, pairs, other, complement); });
}

PyObject* schur_update(PyObject* arguments, Arrays& arrays) { return on_pairs<true>(arguments, arrays); }
PyObject* through_pairs(PyObject* arguments, Arrays& arrays) { return on_pairs<false>(arguments, arrays); }

PyObject* edge_products(PyObject* arguments, Arrays& arrays) {
    PyObject *starts, *values, *targets, *rows, *columns_, *middle, *out_;
    int transposed;
    parse(arguments, "OOOOOOpO", &starts, &values, &targets, &rows, &columns_, &middle, &transposed, &out_);
    const Edges edges = read_edges(starts, values, arrays);
    const Index n_rows = edges.n_blocks * edges.width;
    Array out = arrays(out_, "out", {transposed ? ANY : n_rows, ANY}, WRITTEN);
    Array columns =
        arrays(columns_, "columns", {transposed ? out.size(0) : ANY, out.size(1)}, transposed ? OR_NONE : NEEDED);
    double* const written = out;
    const EdgeProducts task = {edges,
                               arrays(targets, "targets", {edges.n_edges}, NEEDED, INDICES).indices(),
                               (transposed ? out : columns).size(0),
                               out.size(1),
                               arrays(rows, "rows", {n_rows, out.size(1)}, OR_NONE),
                               columns,
                               arrays(middle, "middle", {edges.n_blocks, edges.width, edges.width}, OR_NONE),
                               transposed ? nullptr : written,
                               transposed ? written : nullptr};
    return run_checked(edges.n_edges / 4, "targets", [&] { return chosen->edge_products(task); });
}

PyObject* sampled_products(PyObject* arguments, Arrays& arrays) {
    PyObject *left_, *rows_, *right_, *columns, *out;
    parse(arguments, "OOOOO", &left_, &rows_, &right_, &columns, &out);
    Array left = arrays(left_, "left", {ANY, ANY, ANY}), right = arrays(right_, "right", {ANY, left.size(2)});
    Array rows = arrays(rows_, "rows", {ANY}, NEEDED, INDICES);
    const Index count = rows.size(0);
    const SampledProducts task = {count,
                                  left.size(0),
                                  right.size(0),
                                  left.size(1),
                                  left.size(2),
                                  rows.indices(),
                                  arrays(columns, "columns", {count}, NEEDED, INDICES).indices(),
                                  left,
                                  right,
                                  arrays(out, "out", {count, left.size(1)}, WRITTEN)};
    return run_checked(count, "a pair", [&] { return chosen->sampled_products(task); });
}

template <bool ADD>
PyObject* on_square(PyObject* arguments, Arrays& arrays) {
    PyObject *at_, *given, *written;
    parse(arguments, "OOO", &at_, &given, &written);
    Array at = arrays(at_, "at", {ANY}, NEEDED, INDICES);
    Array matrix = arrays(ADD ? written : given, "matrix", {ANY, ANY}, ADD ? WRITTEN : NEEDED);
    Array square = arrays(ADD ? given : written, "square", {at.size(0), at.size(0)}, ADD ? NEEDED : WRITTEN);
    require(matrix.size(0) == matrix.size(1), "matrix", "must be square");
    return run_checked(10 * at.size(0), "at",
                       [&] { return move_square<ADD>(matrix, matrix.size(0), at.indices(), at.size(0), square); });
}

PyObject* add_square(PyObject* arguments, Arrays& arrays) { return on_square<true>(arguments, arrays); }
PyObject* take_square(PyObject* arguments, Arrays& arrays) { return on_square<false>(arguments, arrays); }

#define METHOD(name) {#name, guarded<name>, METH_VARARGS, nullptr}
PyMethodDef methods[] = {
    METHOD(instruction_sets),
    METHOD(use),
    METHOD(elementary),
    METHOD(derivatives),
    METHOD(partials),
    METHOD(expand),
    METHOD(tabulate),
    METHOD(whiten),
    METHOD(gram),
    METHOD(rank),
    METHOD(place),
    METHOD(product),
    METHOD(invert),
    METHOD(interpolate),
    METHOD(schur_update),
    METHOD(through_pairs),
    METHOD(edge_products),
    METHOD(sampled_products),
    METHOD(add_square),
    METHOD(take_square),
    {nullptr, nullptr, 0, nullptr},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_loops", "The compiled loops.", -1, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__loops() {
    PyObject* module = PyModule_Create(&definition);
    if (module && PyModule_AddStringConstant(module, "SOURCES", NAME_OF(SOURCES_DIGEST))) Py_CLEAR(module);
    return module;
}
