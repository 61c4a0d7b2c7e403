/* The line solves by recurrence, for Python. The widest loops that the CPU can run are chosen. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "types.h"

#if defined(__x86_64__)
#include <immintrin.h>
#define QUOTED(text) _Pragma(#text)
#if defined(__clang__)
#define BEGIN_TARGET(sets) QUOTED(clang attribute push(__attribute__((target(sets))), apply_to = function))
#define END_TARGET QUOTED(clang attribute pop)
#else
#define BEGIN_TARGET(sets) QUOTED(GCC push_options) QUOTED(GCC target(sets))
#define END_TARGET QUOTED(GCC pop_options)
#endif

BEGIN_TARGET("avx512f,avx512vl,avx512dq,avx2,fma")
#define SET avx512
#define LABEL "AVX-512"
#define WIDTH 8
#define REGISTERS 32
#define ROOT(x) _mm512_sqrt_pd(x)
#include "loops.h"
END_TARGET

BEGIN_TARGET("avx2,fma")
#define SET avx2
#define LABEL "AVX2"
#define WIDTH 4
#define REGISTERS 16
#define ROOT(x) _mm256_sqrt_pd(x)
#include "loops.h"

#define SET lone_avx2
#define LABEL "AVX2"
#define WIDTH 1
#define REGISTERS 16
#define ROOT(x) __builtin_sqrt(x)
#include "loops.h"
END_TARGET
#endif

#define SET plain
#if defined(__aarch64__)
#define LABEL "NEON"
#define REGISTERS 32
#else
#define LABEL "plain"
#define REGISTERS 16
#endif
#define WIDTH 2
#define ROOT(x) ((vec){__builtin_sqrt((x)[0]), __builtin_sqrt((x)[1])})
#include "loops.h"

#define SET lone
#define LABEL "plain"
#define WIDTH 1
#define REGISTERS 16
#define ROOT(x) __builtin_sqrt(x)
#include "loops.h"

/* Those that this CPU can run, the widest first; each for many lines and for a lone one. */
static const Loops *usable[3][2];
static int usable_count;

static void find_usable(void) {
    usable_count = 0;
#if defined(__x86_64__)
    const int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
        __builtin_cpu_supports("avx512dq"))
        usable[usable_count][0] = &loops_avx512_all, usable[usable_count++][1] = &loops_lone_avx2_all;
    if (has_avx2) usable[usable_count][0] = &loops_avx2_all, usable[usable_count++][1] = &loops_lone_avx2_all;
#endif
    usable[usable_count][0] = &loops_plain_all, usable[usable_count++][1] = &loops_lone_all;
}

/* A plume's tails pass through the subnormal numbers, which are many times slower on x86. */
#if defined(__x86_64__)
#define WITHOUT_SUBNORMALS(work) do { unsigned mode = _mm_getcsr(); _mm_setcsr(mode | 0x8040); work; _mm_setcsr(mode); } while (0)
#else
#define WITHOUT_SUBNORMALS(work) work
#endif

enum { MOST_ARRAYS = 24, MOST_ENTRIES = 160 };

/* The buffers of one call. After the first fault, all that reads them does nothing. */
typedef struct {
    Py_buffer views[MOST_ARRAYS + MOST_ENTRIES + 8];
    int count, has_failed;
} Borrowed;

static void require(Borrowed *borrowed, int holds) {
    if (!holds && !borrowed->has_failed && !PyErr_Occurred())
        PyErr_SetString(PyExc_ValueError, "the arrays do not suit the line solver");
    borrowed->has_failed |= !holds;
}

static Py_buffer *borrow(Borrowed *borrowed, PyObject *object, int flags) {
    Py_buffer *view = borrowed->views + borrowed->count;
    if (borrowed->has_failed) return NULL;
    require(borrowed, PyObject_GetBuffer(object, view, flags) == 0);
    return borrowed->has_failed ? NULL : (borrowed->count++, view);
}

static void *flat(Borrowed *borrowed, PyObject *object, ptrdiff_t itemsize, ptrdiff_t count, int flags) {
    const Py_buffer *view = borrow(borrowed, object, PyBUF_C_CONTIGUOUS | flags);
    require(borrowed, view && view->itemsize == itemsize && view->len >= count * itemsize);
    return borrowed->has_failed ? NULL : view->buf;
}

/* With `like`, it must have the same lines, or if it is only read it may broadcast to them. */
static Lines lines_of(Borrowed *borrowed, PyObject *object, const Lines *like, int flags) {
    const Py_buffer *view = object == Py_None ? NULL : borrow(borrowed, object, PyBUF_STRIDES | flags);
    if (view) require(borrowed, view->ndim == 3 && (view->itemsize == 4 || view->itemsize == 8));
    if (!view || borrowed->has_failed) return (Lines){0};
    const Py_ssize_t *shape = view->shape, *strides = view->strides;
    if (like)
        require(borrowed, (shape[1] == like->slow || (shape[1] == 1 && !flags)) &&
                              (shape[2] == like->fast || (shape[2] == 1 && !flags)));
    return (Lines){view->buf, shape[0], shape[1], shape[2], strides[0], shape[1] > 1 ? strides[1] : 0,
                   shape[2] > 1 ? strides[2] : 0, view->itemsize};
}

static PyObject *give_back(Borrowed *borrowed, int status) {
    while (borrowed->count) PyBuffer_Release(borrowed->views + --borrowed->count);
    if (borrowed->has_failed) return NULL;
    return status ? PyErr_NoMemory() : Py_NewRef(Py_None);
}

static const Loops *loops_for(Borrowed *borrowed, int set, const Lines *values) {
    require(borrowed, 0 <= set && set < usable_count);
    return borrowed->has_failed ? NULL : usable[set][values->slow * values->fast == 1];
}

static void read_entry(Borrowed *borrowed, PyObject *given, const System *system, Entry *entry) {
    PyObject *weights;
    require(borrowed, PyArg_ParseTuple(given, "iiiiinnO", &entry->array, &entry->offset, &entry->wall, &entry->face,
                                       &entry->column, &entry->first, &entry->stop, &weights));
    require(borrowed, !borrowed->has_failed && 0 <= entry->array && entry->array < system->array_count &&
                          0 <= entry->column && entry->column <= COLUMNS && 0 <= entry->first &&
                          entry->stop <= system->size && entry->first + entry->offset >= 0 &&
                          entry->stop + entry->offset <= system->arrays[entry->array].places);
    if (borrowed->has_failed) return;
    if (entry->wall != NO_WALL)
        require(borrowed, system->walls >= 0 && entry->first + entry->wall >= 0 &&
                              entry->stop + entry->wall <= system->size + 1);
    const int is_far = entry->column == COLUMNS;
    require(borrowed, !is_far || entry->stop - entry->first == system->size);
    entry->weights = flat(borrowed, weights, 8,
                          is_far ? system->kind_count * (system->lower + system->upper) : entry->stop - entry->first, 0);
}

static void read_system(Borrowed *borrowed, PyObject *given, const Lines *values, System *system, Lines *arrays,
                        Entry *entries) {
    PyObject *kinds, *tables, *listed_arrays, *listed_entries;
    int far_count = 0;
    *system = (System){.size = values->places, .arrays = arrays, .entries = entries};
    require(borrowed, !borrowed->has_failed &&
                          PyArg_ParseTuple(given, "iiiOOO!iO!", &system->lower, &system->upper, &system->kind_count, &kinds,
                                           &tables, &PyTuple_Type, &listed_arrays, &system->walls, &PyTuple_Type,
                                           &listed_entries));
    if (borrowed->has_failed) return;
    system->array_count = (int)PyTuple_Size(listed_arrays);
    system->entry_count = (int)PyTuple_Size(listed_entries);
    require(borrowed, system->size > 0 && system->array_count <= MOST_ARRAYS && system->entry_count <= MOST_ENTRIES &&
                          system->walls < system->array_count && (unsigned)system->lower <= MOST_STATES &&
                          (unsigned)system->upper <= MOST_STATES);
    system->kinds = flat(borrowed, kinds, 4, system->size, 0);
    system->tables = flat(borrowed, tables, 8, system->kind_count * TABLES * (system->lower + system->upper), 0);
    for (ptrdiff_t i = 0; i < system->size && !borrowed->has_failed; i++)
        require(borrowed, 0 <= system->kinds[i] && system->kinds[i] < system->kind_count);
    for (int a = 0; a < system->array_count && !borrowed->has_failed; a++) {
        arrays[a] = lines_of(borrowed, PyTuple_GetItem(listed_arrays, a), values, 0);
        require(borrowed, arrays[a].places <= system->size + 1 && (a != system->walls || arrays[a].places > system->size));
    }
    for (int e = 0; e < system->entry_count && !borrowed->has_failed; e++) {
        read_entry(borrowed, PyTuple_GetItem(listed_entries, e), system, entries + e);
        if (borrowed->has_failed) return;
        require(borrowed, !e || entries[e - 1].column <= entries[e].column);
        if (entries[e].column == COLUMNS) require(borrowed, entries[e].face == far_count++ % 2);
    }
    require(borrowed, far_count % 2 == 0 && far_count <= 32);
}

static PyObject *solve_or_multiply(PyObject *arguments, int solves) {
    PyObject *given, *values, *out, *doubtful = Py_None, *fluxes = Py_None, *factors = Py_None;
    Stage task = {0};
    int set, status = 0;
    if (!PyArg_ParseTuple(arguments, "iO!OO|OpOnnO", &set, &PyTuple_Type, &given, &values, &out, &doubtful,
                          &task.keeps_water, &fluxes, task.flux_rows, task.flux_rows + 1, &factors))
        return NULL;
    Borrowed borrowed;
    borrowed.count = borrowed.has_failed = 0;
    System system;
    Lines arrays[MOST_ARRAYS];
    Entry entries[MOST_ENTRIES];
    task.values = lines_of(&borrowed, values, NULL, 0);
    task.out = lines_of(&borrowed, out, &task.values, PyBUF_WRITABLE);
    task.doubtful = lines_of(&borrowed, doubtful, &task.values, PyBUF_WRITABLE);
    task.fluxes = lines_of(&borrowed, fluxes, &task.values, PyBUF_WRITABLE);
    read_system(&borrowed, given, &task.values, &system, arrays, entries);
    require(&borrowed, task.out.places == system.size && task.doubtful.places == solves &&
                           (fluxes == Py_None || task.fluxes.places == 2) && task.flux_rows[0] < system.size &&
                           task.flux_rows[1] < system.size);
    if (factors != Py_None)
        task.factors = flat(&borrowed, factors, 8, system.size * (3 + 2 * system.lower + system.upper), PyBUF_WRITABLE);
    const Loops *loops = loops_for(&borrowed, set, &task.values);
    if (loops) {
        Py_BEGIN_ALLOW_THREADS
        WITHOUT_SUBNORMALS(status = (solves ? loops->solve : loops->multiply)(&system, &task));
        Py_END_ALLOW_THREADS
    }
    return give_back(&borrowed, status);
}

static PyObject *solve(PyObject *Py_UNUSED(module), PyObject *arguments) { return solve_or_multiply(arguments, 1); }

static PyObject *multiply(PyObject *Py_UNUSED(module), PyObject *arguments) { return solve_or_multiply(arguments, 0); }

static PyObject *sweep(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *forward, *backward, *shifts, *values, *out, *left, *right;
    Sweep task = {0};
    int set, itemsize, status = 0;
    if (!PyArg_ParseTuple(arguments, "iiiiOOOdOOOO", &set, &itemsize, &task.lower, &task.upper, &forward, &backward,
                          &shifts, &task.scale, &values, &out, &left, &right))
        return NULL;
    Borrowed borrowed;
    borrowed.count = borrowed.has_failed = 0;
    task.values = lines_of(&borrowed, values, NULL, 0);
    task.out = lines_of(&borrowed, out, &task.values, PyBUF_WRITABLE);
    task.left = lines_of(&borrowed, left, NULL, 0);
    task.right = lines_of(&borrowed, right, &task.values, 0);
    const ptrdiff_t size = task.values.places;
    require(&borrowed, size > 0 && task.out.places == size && (itemsize == 4 || itemsize == 8) &&
                           (unsigned)task.lower <= MOST_STATES && (unsigned)task.upper <= MOST_STATES);
    if (right != Py_None)
        require(&borrowed, task.left.places == size && task.left.fast == task.right.places && task.left.itemsize == itemsize);
    task.forward = flat(&borrowed, forward, itemsize, size * (2 + 2 * task.lower), 0);
    task.backward = flat(&borrowed, backward, itemsize, size * (2 + 2 * task.upper), 0);
    task.shifts = flat(&borrowed, shifts, itemsize, size, 0);
    const Loops *loops = loops_for(&borrowed, set, &task.values);
    if (loops) {
        Py_BEGIN_ALLOW_THREADS
        WITHOUT_SUBNORMALS(status = (itemsize == 4 ? loops->sweep_single : loops->sweep)(&task));
        Py_END_ALLOW_THREADS
    }
    return give_back(&borrowed, status);
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments)) {
    PyObject *names = PyList_New(usable_count);
    for (int set = 0; names && set < usable_count; set++) {
        PyObject *name = PyUnicode_FromString(usable[set][0]->name);
        if (!name || PyList_SetItem(names, set, name)) Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef functions[] = {
    {"solve", solve, METH_VARARGS, "Take a stage on lines that each have their own matrix."},
    {"multiply", multiply, METH_VARARGS, "Multiply such lines by their matrices."},
    {"sweep", sweep, METH_VARARGS, "Solve lines that share their factors."},
    {"instruction_sets", instruction_sets, METH_NOARGS, "Those that this CPU has, the widest first."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_loops", .m_size = 0, .m_methods = functions};

PyMODINIT_FUNC PyInit__loops(void) {
    find_usable();
    return PyModule_Create(&definition);
}
