// An allocator for NumPy that hands a freed array's pages to the next arrays. It is built on Linux only.
//
// Each step of a search makes the same large arrays as the last, and the system would take their pages back and fault
// them in again. NumPy's choice of allocator (NEP 49) is a context variable, so this one serves only our own work.
#include <Python.h>
#include <string.h>

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define NPY_TARGET_VERSION NPY_2_0_API_VERSION
#include <numpy/arrayobject.h>

#include <mutex>
#include <new>
#include <unordered_map>

#include "pages.h"

#define QUOTED(text) #text
#define NAME_OF(macro) QUOTED(macro)

namespace {

// The system's allocator reuses smaller blocks by itself.
constexpr size_t SMALLEST = size_t{128} << 10;
constexpr size_t ALL = SIZE_MAX;
constexpr const char* CAPSULE = "mem_handler";

PyDataMem_Handler* handler_of(PyObject* capsule) {
    return static_cast<PyDataMem_Handler*>(PyCapsule_GetPointer(capsule, CAPSULE));
}

// NumPy's own allocator, which serves every size that a pool does not. It may wait for the interpreter, so it is
// never called under a pool's lock.
PyDataMemAllocator usual;

// Each array keeps its allocator's capsule alive, so a pool lasts as long as any of its arrays.
struct Pool {
    PyDataMem_Handler handler = {};
    std::mutex mutex;
    bool is_open = true;
    Pages pages;
    std::unordered_map<void*, size_t> lent;  // the length of each run that an array holds

    // Return pages for an array, or null if it is for NumPy's allocator.
    void* lend(size_t size) {
        if (size < SMALLEST) return nullptr;
        std::lock_guard locked(mutex);
        size_t length = Pages::whole(size);
        char* start = is_open ? pages.take(length) : nullptr;
        if (!start) return nullptr;
        try {
            lent[start] = length;
        } catch (const std::bad_alloc&) {
            pages.give_back(start, length);
            return nullptr;
        }
        return start;
    }

    // Return the length of an array's run, or zero if its memory is from NumPy's allocator.
    size_t length_of(void* data) {
        std::lock_guard locked(mutex);
        auto run = lent.find(data);
        return run == lent.end() ? 0 : run->second;
    }

    // Return whether the memory was the pool's.
    bool take_back(void* data) {
        std::lock_guard locked(mutex);
        auto run = lent.find(data);
        if (run == lent.end()) return false;
        pages.give_back(static_cast<char*>(data), run->second);
        lent.erase(run);
        if (!is_open) pages.release(ALL);
        return true;
    }

    void release(size_t bytes) {
        std::lock_guard locked(mutex);
        pages.release(bytes);
    }

    void close() {
        std::lock_guard locked(mutex);
        is_open = false;
        pages.release(ALL);
    }
};

Pool& pool_at(void* context) { return *static_cast<Pool*>(context); }

void* allocate(Pool& pool, size_t size, bool zeroed) {
    // The system clears a page only when it is first touched, and a very large array of zeros may never be.
    bool is_for_system = zeroed && size > Pages::SLAB;
    void* data = is_for_system ? nullptr : pool.lend(size);
    if (data) return zeroed ? memset(data, 0, size) : data;
    if (size >= SMALLEST) pool.release(size);  // idle pages must never be why memory runs out
    return zeroed ? usual.calloc(usual.ctx, size, 1) : usual.malloc(usual.ctx, size);
}

void* pool_malloc(void* context, size_t size) { return allocate(pool_at(context), size, false); }

void* pool_calloc(void* context, size_t count, size_t each) {
    return each && count > SIZE_MAX / each ? nullptr : allocate(pool_at(context), count * each, true);
}

void* pool_realloc(void* context, void* data, size_t size) {
    Pool& pool = pool_at(context);
    size_t length = pool.length_of(data);
    if (!length) return usual.realloc(usual.ctx, data, size);
    void* moved = allocate(pool, size, false);
    if (!moved) return nullptr;
    memcpy(moved, data, std::min(length, size));
    pool.take_back(data);
    return moved;
}

void pool_free(void* context, void* data, size_t size) {
    if (!pool_at(context).take_back(data)) usual.free(usual.ctx, data, size);
}

// Return the pool behind an allocator's capsule, or null for anything else.
Pool* pool_of(PyObject* capsule) {
    if (!PyCapsule_IsValid(capsule, CAPSULE)) return nullptr;
    PyDataMemAllocator& allocator = handler_of(capsule)->allocator;
    return allocator.malloc == pool_malloc ? &pool_at(allocator.ctx) : nullptr;
}

void destroy(PyObject* capsule) {
    Pool* pool = pool_of(capsule);
    pool->close();
    delete pool;
}

bool use(PyObject* capsule) {
    PyObject* before = PyDataMem_SetHandler(capsule);
    bool is_set = before != nullptr;
    Py_XDECREF(before);
    return is_set;
}

PyObject* open_pool(PyObject*, PyObject* large_pages) {
    PyObject* current = PyDataMem_GetHandler();
    if (!current) return nullptr;
    bool is_usual = current == PyDataMem_DefaultHandler;
    Py_DECREF(current);
    if (!is_usual) Py_RETURN_NONE;  // an outer call has opened a pool, or the host has an allocator of its own

    Pool* pool = new (std::nothrow) Pool;
    if (!pool) return PyErr_NoMemory();
    pool->pages.wants_large_pages = large_pages == Py_True;
    pool->handler = {"glmmcov", 1, {pool, pool_malloc, pool_calloc, pool_realloc, pool_free}};
    PyObject* capsule = PyCapsule_New(&pool->handler, CAPSULE, destroy);
    if (!capsule) delete pool;
    if (capsule && !use(capsule)) Py_CLEAR(capsule);
    return capsule;
}

PyObject* close_pool(PyObject*, PyObject* capsule) {
    Pool* pool = pool_of(capsule);
    if (!pool) return PyErr_Format(PyExc_TypeError, "the argument must be what open_pool returned");
    pool->close();
    if (!use(PyDataMem_DefaultHandler)) return nullptr;
    Py_RETURN_NONE;
}

PyMethodDef methods[] = {
    {"open_pool", open_pool, METH_O, nullptr},
    {"close_pool", close_pool, METH_O, nullptr},
    {nullptr, nullptr, 0, nullptr},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_buffers", "Reuse of arrays' memory.", -1, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__buffers() {
    if (PyArray_ImportNumPyAPI() < 0) return nullptr;
    usual = handler_of(PyDataMem_DefaultHandler)->allocator;
    PyObject* module = PyModule_Create(&definition);
    if (module && PyModule_AddStringConstant(module, "SOURCES", NAME_OF(SOURCES_DIGEST))) Py_CLEAR(module);
    return module;
}
