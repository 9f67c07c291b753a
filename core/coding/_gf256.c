/* The Python face of gf256.h. fallback.py documents `combine` and `absorb`. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "gf256.h"

/* The instruction sets that this processor has, best first. */
static struct { const char *name; gf_multiply multiply; } variants[6];
static int variant_count;
static gf_multiply multiply;

static void offer(const char *name, gf_multiply function) {
    variants[variant_count].name = name;
    variants[variant_count++].multiply = function;
}

static PyObject *combine(PyObject *module, PyObject *args) {
    Py_buffer matrix, views[GF_MAX_INPUTS];
    const uint8_t *rows[GF_MAX_INPUTS];
    PyObject *given, *result = NULL;
    Py_ssize_t skip = 0, held = 0;
    if (!PyArg_ParseTuple(args, "y*O|n", &matrix, &given, &skip)) return NULL;
    PyObject *sequence = PySequence_Tuple(given);
    if (!sequence) goto done;
    Py_ssize_t inputs = PyTuple_GET_SIZE(sequence);
    if (inputs < 1 || inputs > GF_MAX_INPUTS || matrix.len % inputs) {
        PyErr_SetString(PyExc_ValueError, "the matrix needs one column for each of 1 to 256 rows");
        goto done;
    }
    while (held < inputs) {
        Py_buffer *view = &views[held];
        if (PyObject_GetBuffer(PyTuple_GET_ITEM(sequence, held), view, PyBUF_SIMPLE)) goto done;
        held++;
        if (view->len != views[0].len || skip < 0 || skip > view->len) {
            PyErr_SetString(PyExc_ValueError, "rows must have one length, no less than skip");
            goto done;
        }
        rows[held - 1] = (const uint8_t *)view->buf + skip;
    }
    Py_ssize_t outputs = matrix.len / inputs, length = views[0].len - skip;
    if (length && outputs > PY_SSIZE_T_MAX / length) {
        PyErr_NoMemory();
        goto done;
    }
    result = PyBytes_FromStringAndSize(NULL, outputs * length);
    if (result)
        multiply(matrix.buf, outputs, inputs, rows, length, (uint8_t *)PyBytes_AS_STRING(result));
done:
    while (held) PyBuffer_Release(&views[--held]);
    Py_XDECREF(sequence);
    PyBuffer_Release(&matrix);
    return result;
}

static PyObject *absorb(PyObject *module, PyObject *args) {
    Py_buffer echelon, recipe, gev;
    Py_ssize_t rank;
    PyObject *result = NULL;
    if (!PyArg_ParseTuple(args, "w*w*ny*", &echelon, &recipe, &rank, &gev)) return NULL;
    Py_ssize_t m = gev.len;
    if (m > GF_MAX_INPUTS || echelon.len != m * m || recipe.len != m * m || rank < 0 || rank >= m)
        PyErr_SetString(PyExc_ValueError, "the GEV does not fit the matrices, or they are full");
    else
        result = PyBool_FromLong(gf_absorb(echelon.buf, recipe.buf, m, rank, gev.buf));
    PyBuffer_Release(&echelon);
    PyBuffer_Release(&recipe);
    PyBuffer_Release(&gev);
    return result;
}

static PyObject *instruction_sets(PyObject *module, PyObject *unused) {
    PyObject *names = PyList_New(variant_count);
    for (int i = 0; names && i < variant_count; i++) {
        PyObject *name = PyUnicode_FromString(variants[i].name);
        if (name) PyList_SET_ITEM(names, i, name);
        else Py_CLEAR(names);
    }
    return names;
}

static PyObject *use(PyObject *module, PyObject *args) {
    const char *name;
    if (!PyArg_ParseTuple(args, "s", &name)) return NULL;
    for (int i = 0; i < variant_count; i++) {
        if (strcmp(name, variants[i].name)) continue;
        multiply = variants[i].multiply;
        Py_RETURN_NONE;
    }
    return PyErr_Format(PyExc_ValueError, "this processor has no %s", name);
}

static PyMethodDef methods[] = {
    {"combine", combine, METH_VARARGS, "Multiply a matrix by rows of bytes."},
    {"absorb", absorb, METH_VARARGS, "Add a GEV to an echelon form if it is independent."},
    {"instruction_sets", instruction_sets, METH_NOARGS, "What this processor has, best first."},
    {"use", use, METH_VARARGS, "Choose an instruction set, for tests and benchmarks."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_gf256", NULL, -1, methods};

PyMODINIT_FUNC PyInit__gf256(void) {
    gf_build_tables();
    variant_count = 0;
#if defined(GF_X86)
    int gfni = __builtin_cpu_supports("gfni"), avx512 = __builtin_cpu_supports("avx512bw");
    if (gfni && avx512) offer("avx512+gfni", gf_multiply_avx512_gfni);
    if (gfni && __builtin_cpu_supports("avx2")) offer("avx2+gfni", gf_multiply_avx2_gfni);
    if (avx512) offer("avx512", gf_multiply_avx512);
    if (__builtin_cpu_supports("avx2")) offer("avx2", gf_multiply_avx2);
    if (__builtin_cpu_supports("ssse3")) offer("ssse3", gf_multiply_ssse3);
#elif defined(GF_NEON)
    offer("neon", gf_multiply_neon);
#endif
    offer("scalar", gf_multiply_scalar);
    multiply = variants[0].multiply;
    return PyModule_Create(&definition);
}
