/* The functions of plain.py, compiled. This file checks their arguments; the headers compute.
 *
 * Payloads come from other machines, so no loop starts before every length has been checked.
 */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "lanes.h"

#include "coding.h"
#include "history.h"
#include "turning.h"

enum { MOST_ARGUMENTS = 8, MOST_NUMBERS = 4 };

typedef struct {
    Py_buffer view;
    void *data;
    size_t size; /* the entries of an array or a sequence, or an index */
    double number, numbers[MOST_NUMBERS];
} Argument;

static int refuse(const char *why) {
    PyErr_SetString(PyExc_ValueError, why);
    return -1;
}

static int take_array(PyObject *object, char kind, Argument *argument) {
    int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (kind < 'a' ? PyBUF_WRITABLE : 0);
    Py_buffer *view = &argument->view;
    if (PyObject_GetBuffer(object, view, flags) < 0) return -1;
    char wanted = kind | ' ', format[2] = {wanted, 0};
    if (wanted == 'b' ? view->itemsize != 1 : strcmp(view->format, format) != 0)
        return refuse("an array has the wrong type");
    argument->data = view->buf;
    argument->size = view->len / view->itemsize;
    return 0;
}

/* d, f, b: an array of doubles, floats or bytes, in capitals if it is written to.
 * x: a number. i: an index. s: a short sequence of numbers. */
static int take(PyObject *object, char kind, Argument *argument) {
    if (kind == 'x') {
        argument->number = PyFloat_AsDouble(object);
    } else if (kind == 'i') {
        argument->size = PyLong_AsSize_t(object);
    } else if (kind == 's') {
        if ((argument->size = PySequence_Size(object)) > MOST_NUMBERS)
            return refuse("a short sequence is needed");
        for (size_t i = 0; i < argument->size; i++) {
            PyObject *item = PySequence_GetItem(object, i);
            if (!item) return -1;
            argument->numbers[i] = PyFloat_AsDouble(item);
            Py_DECREF(item);
            if (PyErr_Occurred()) return -1;
        }
    } else {
        return take_array(object, kind, argument);
    }
    return PyErr_Occurred() ? -1 : 0;
}

static PyObject *call(PyObject *const *objects, Py_ssize_t count, const char *kinds,
                      PyObject *(*body)(const Argument *)) {
    if ((size_t)count != strlen(kinds))
        return PyErr_Format(PyExc_TypeError, "%zu arguments are needed", strlen(kinds));
    Argument arguments[MOST_ARGUMENTS];
    memset(arguments, 0, sizeof arguments);
    Py_ssize_t taken = 0;
    while (taken < count && take(objects[taken], kinds[taken], &arguments[taken]) == 0) taken++;
    PyObject *result = taken == count ? body(arguments) : NULL;
    for (Py_ssize_t i = 0; i < count; i++)
        if (arguments[i].view.obj) PyBuffer_Release(&arguments[i].view);
    return result;
}

/* In the body, `a` has the arguments and `n` is the size of the first. */
#define KERNEL(name, kinds)                                                                  \
    INLINE PyObject *name##_body(const Argument *a, size_t n);                               \
    static PyObject *name##_sized(const Argument *a) { return name##_body(a, a[0].size); }   \
    static PyObject *name##_entry(PyObject *module, PyObject *const *objects, Py_ssize_t count) { \
        return call(objects, count, kinds, name##_sized);                                    \
    }                                                                                        \
    INLINE PyObject *name##_body(const Argument *a, size_t n)

#define REQUIRE(condition) \
    if (!(condition)) return refuse("the sizes do not fit: " #condition), NULL

/* Beats must go on during a long loop. For a short one, taking the lock back would cost more. */
#define UNLOCKED(work, ...)                                              \
    do {                                                                 \
        PyThreadState *state = (work) > 100000 ? PyEval_SaveThread() : NULL; \
        __VA_ARGS__;                                                     \
        if (state) PyEval_RestoreThread(state);                          \
    } while (0)

static int is_history(size_t count) { return count == 2 || count == MOST_CHANGES; }

static int is_power_of_two(size_t size) { return size && !(size & (size - 1)); }

/* The bits of a code for so many levels; 0 if there is none. */
static int bits_for(size_t levels) {
    return is_power_of_two(levels) && levels <= 256 ? __builtin_ctzll(levels) : 0;
}

KERNEL(squared_distance, "dd") {
    REQUIRE(a[1].size == n);
    double square;
    UNLOCKED(n, square = squared_distance(n, a[0].data, a[1].data));
    return PyFloat_FromDouble(square);
}

KERNEL(fit_change, "ddxfiDxF") {
    size_t count = n ? a[3].size / n : 0;
    REQUIRE(is_history(count) && a[3].size == count * n && a[5].size == count * count);
    REQUIRE(a[1].size == n && a[4].size < count && a[7].size == n);
    double w[MOST_CHANGES] = {0};
    fit_change(n, count, a[0].data, a[1].data, a[2].number, a[3].data, a[4].size, a[5].data,
               a[6].number, a[7].data, w);
    return Py_BuildValue(count == 2 ? "[dd]" : "[dddd]", w[0], w[1], w[2], w[3]);
}

KERNEL(deduct, "Ffs") {
    REQUIRE(is_history(a[2].size) && a[1].size == a[2].size * n);
    deduct(n, a[2].size, a[0].data, a[1].data, a[2].numbers);
    return Py_NewRef(Py_None);
}

KERNEL(advance, "DFisfx") {
    size_t count = a[3].size;
    REQUIRE(is_history(count) && a[1].size == count * n && a[2].size < count && a[4].size == n);
    advance(n, count, a[0].data, a[1].data, a[2].size, a[3].numbers, a[4].data, a[5].number);
    return Py_NewRef(Py_None);
}

KERNEL(extent, "f") {
    double peak, squares = extent(n, a[0].data, &peak);
    return Py_BuildValue("dd", squares, peak);
}

KERNEL(round_to_steps, "FxB") {
    REQUIRE(a[2].size == n);
    return PyFloat_FromDouble(round_to_steps(n, a[0].data, a[1].number, a[2].data));
}

KERNEL(read_steps, "bxF") {
    REQUIRE(a[2].size == n);
    read_steps(n, a[0].data, a[1].number, a[2].data);
    return Py_NewRef(Py_None);
}

KERNEL(round_to_levels, "fxbfB") {
    int bits = bits_for(a[3].size);
    REQUIRE(bits && a[2].size && a[2].size <= 1 << 24 && a[4].size == (n * bits + 7) / 8);
    return PyFloat_FromDouble(round_to_levels(n, a[0].data, a[1].number, a[2].data, a[2].size,
                                              a[3].data, bits, a[4].data));
}

KERNEL(read_levels, "bfxF") {
    int bits = bits_for(a[1].size);
    REQUIRE(bits && n == (a[3].size * bits + 7) / 8);
    read_levels(a[3].size, a[0].data, a[1].data, bits, a[2].number, a[3].data);
    return Py_NewRef(Py_None);
}

KERNEL(turn, "dbiD") {
    size_t width = a[1].size / 2;
    REQUIRE(is_power_of_two(width) && width <= n && n < 2 * width && a[3].size == n);
    UNLOCKED(n, turn(n, a[0].data, a[1].data, width, a[2].size != 0, a[3].data));
    return Py_NewRef(Py_None);
}

KERNEL(signed_sum, "db") {
    REQUIRE(a[1].size == n);
    double sum;
    UNLOCKED(n, sum = signed_sum(n, a[0].data, a[1].data));
    return PyFloat_FromDouble(sum);
}

KERNEL(slopes, "dddd") {
    REQUIRE(a[1].size == n && a[2].size == n && a[3].size == n);
    double found[2];
    UNLOCKED(n, slopes(n, a[0].data, a[1].data, a[2].data, a[3].data, found));
    return Py_BuildValue("dd", found[0], found[1]);
}

KERNEL(overlaps, "ddddxd") {
    REQUIRE(a[1].size == n && a[2].size == n && a[3].size == n);
    REQUIRE(a[5].size == 0 || a[5].size == 2 * n);
    double found[5];
    UNLOCKED(n, overlaps(n, a[0].data, a[1].data, a[2].data, a[3].data, a[4].number,
                         a[5].size ? a[5].data : NULL, found));
    return Py_BuildValue("ddddd", found[0], found[1], found[2], found[3], found[4]);
}

KERNEL(write_pair, "ddddsdD") {
    REQUIRE(a[1].size == n && a[2].size == n && a[3].size == n && a[4].size == 4);
    REQUIRE((a[5].size == 0 || a[5].size == 2 * n) && a[6].size == 2 * n);
    UNLOCKED(n, write_pair(n, a[0].data, a[1].data, a[2].data, a[3].data, a[4].numbers,
                           a[5].size ? a[5].data : NULL, a[6].data));
    return Py_NewRef(Py_None);
}

KERNEL(products, "dddD") {
    size_t size = a[1].size, count = a[3].size / 2;
    REQUIRE(a[3].size % 4 == 0 && n == count * size && a[2].size == size);
    UNLOCKED(n, products(size, count, a[0].data, a[1].data, a[2].data, a[3].data));
    return Py_NewRef(Py_None);
}

KERNEL(combine, "dddxxD") {
    size_t count = a[1].size, size = a[2].size;
    REQUIRE(count % 2 == 0 && n == count * size && a[5].size == size);
    UNLOCKED(n + size, combine(size, count, a[0].data, a[1].data, a[2].data, a[3].number,
                               a[4].number, a[5].data));
    return Py_NewRef(Py_None);
}

#define ENTRY(name) {#name, (PyCFunction)(void (*)(void))name##_entry, METH_FASTCALL, NULL}

static PyMethodDef entries[] = {
    ENTRY(squared_distance), ENTRY(fit_change),     ENTRY(deduct),     ENTRY(advance),
    ENTRY(extent),           ENTRY(round_to_steps), ENTRY(read_steps), ENTRY(round_to_levels),
    ENTRY(read_levels),      ENTRY(turn),           ENTRY(signed_sum), ENTRY(overlaps),
    ENTRY(write_pair),       ENTRY(products),       ENTRY(combine),    ENTRY(slopes),
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_compiled", .m_methods = entries};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
