// Arrays from Python, through the buffer protocol. None reaches a loop before its type and shape are checked.
#pragma once
#include <Python.h>
#include <string.h>

#include <initializer_list>
#include <list>
#include <new>

#include "tasks.h"

// Thrown once a Python exception is set.
struct Raised {};

inline void require(bool condition, const char* name, const char* fault, PyObject* error = PyExc_ValueError) {
    if (condition) return;
    PyErr_Format(error, "%s %s", name, fault);
    throw Raised{};
}

inline void require_in_range(bool condition, const char* name) {
    require(condition, name, "has an index out of range", PyExc_IndexError);
}

template <class... Targets>
void parse(PyObject* tuple, const char* format, Targets*... targets) {
    require(PyTuple_Check(tuple), "an argument", "must be a tuple", PyExc_TypeError);
    if (!PyArg_ParseTuple(tuple, format, targets...)) throw Raised{};
}

constexpr Index ANY = -1;
using Shape = std::initializer_list<Index>;
enum Use { NEEDED = 0, OR_NONE = 1, WRITTEN = 2, STRIDED = 4 };
enum Type { DOUBLES, INDICES, CODES };

// An array that was given as None has no view, and null data.
struct Array {
    const Py_buffer* view;

    Index size(int axis) const { return view->shape[axis]; }
    Index bytes() const { return view->itemsize; }
    void* data() const { return view ? view->buf : nullptr; }
    operator double*() const { return static_cast<double*>(data()); }
    int64_t* indices() const { return static_cast<int64_t*>(data()); }
    Codes codes() const { return {data(), view ? bytes() : 0}; }
};

inline bool is_aligned(const Py_buffer& view) {
    if (!view.len) return true;
    bool aligned = reinterpret_cast<uintptr_t>(view.buf) % view.itemsize == 0;
    for (int axis = 0; view.strides && axis < view.ndim; axis++) aligned &= view.strides[axis] % view.itemsize == 0;
    return aligned;
}

// Holds the arrays of one call, so that none is freed or resized while a loop runs.
class Arrays {
    std::list<Py_buffer> views;

public:
    ~Arrays() {
        for (Py_buffer& view : views) PyBuffer_Release(&view);
    }

    Array any_shape(PyObject* object, const char* name, int use, Type type) {
        if (object == Py_None && use & OR_NONE) return {nullptr};
        Py_buffer& view = views.emplace_back();
        if (PyObject_GetBuffer(object, &view, use & WRITTEN ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) throw Raised{};
        // An array that came over a network may start at any byte. One that is only read is then copied.
        if (!(use & WRITTEN) && !is_aligned(view)) {
            PyBuffer_Release(&view);
            PyObject* copy = PyObject_CallMethod(object, "copy", nullptr);
            const bool failed = !copy || PyObject_GetBuffer(copy, &view, PyBUF_RECORDS_RO);
            Py_XDECREF(copy);  // the view keeps it
            if (failed) throw Raised{};
        }
        require(is_aligned(view), name, "must be aligned");
        const char* format = view.format ? view.format : "B";
        const bool fits = format[0] && !format[1] && strchr(type == DOUBLES ? "d" : "bhilq", format[0]);
        const char* wanted[] = {"must hold float64", "must hold int64", "must hold signed integers"};
        require(fits && (type == CODES || view.itemsize == 8), name, wanted[type], PyExc_TypeError);
        require(use & STRIDED || PyBuffer_IsContiguous(&view, 'C'), name, "must be contiguous, in C order");
        return {&view};
    }

    Array operator()(PyObject* object, const char* name, Shape shape, int use = NEEDED, Type type = DOUBLES) {
        Array array = any_shape(object, name, use, type);
        if (!array.view) return array;
        require(array.view->ndim == int(shape.size()), name, "has the wrong number of dimensions");
        int axis = 0;
        for (Index size : shape) require(size == ANY || size == array.size(axis), name, "has the wrong shape"), axis++;
        return array;
    }
};

// Lets other threads run, unless the work is so little that waiting to get the interpreter back would cost more.
class WithoutInterpreter {
    PyThreadState* state;

public:
    explicit WithoutInterpreter(Index work) : state(work > 2000 ? PyEval_SaveThread() : nullptr) {}
    ~WithoutInterpreter() {
        if (state) PyEval_RestoreThread(state);
    }
};

template <PyObject* (*function)(PyObject*, Arrays&)>
PyObject* guarded(PyObject*, PyObject* arguments) {
    try {
        Arrays arrays;
        return function(arguments, arrays);
    } catch (const Raised&) {
        return nullptr;
    } catch (const std::exception&) {  // only allocations throw
        return PyErr_NoMemory();
    }
}
