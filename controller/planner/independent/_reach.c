/* The inner loops of `primal_dual.py`. `reach.py` has the same in NumPy, and says what they do. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

enum { NUMBERS, STARTS, ASKERS, RATES, FAR, ORDER, RANKED, HELD, REACH, OFFERS, WEIGHTS, ARRAYS };
enum { LEFT = OFFERS, DRAWN = WEIGHTS };

/* Says whether every index was within its array. */
static int walk_all(const Py_buffer *in, int64_t routers, double least, double growth) {
    const int64_t *numbers = in[NUMBERS].buf, *starts = in[STARTS].buf, *askers = in[ASKERS].buf;
    const double *rates = in[RATES].buf, *far = in[FAR].buf;
    double *reaches = in[REACH].buf;
    const int64_t contents = in[STARTS].len / 8 - 1, demands = in[ASKERS].len / 8;
    for (Py_ssize_t at = 0; at < in[NUMBERS].len / 8; at++) {
        const int64_t number = numbers[at];
        if (number < 0 || number >= contents || starts[number] < 0 || starts[number + 1] > demands)
            return 0;
        const double *held = (const double *)in[HELD].buf + number * routers;
        double *offers = (double *)in[OFFERS].buf + number * routers;
        double *weights = (double *)in[WEIGHTS].buf + number * routers;
        memset(offers, 0, 8 * routers);
        memset(weights, 0, 8 * routers);
        for (int64_t demand = starts[number]; demand < starts[number + 1]; demand++) {
            if (askers[demand] < 0 || askers[demand] >= routers) return 0;
            const uint16_t *order = (const uint16_t *)in[ORDER].buf + askers[demand] * routers;
            const double *away = (const double *)in[RANKED].buf + askers[demand] * routers;
            const double step = least + growth * reaches[demand], server = far[demand];
            double reach = reaches[demand] + step;
            int64_t ranks = 0, holders = 0;
            while (ranks < routers && away[ranks] < reach && away[ranks] < server) {
                if (order[ranks] >= routers) return 0;
                const double share = held[order[ranks]], here = away[ranks++];
                holders += share > 0;
                reach -= step * share;
                if (reach <= here) {
                    reach = here;
                    break;
                }
            }
            reaches[demand] = reach = reach < server ? reach : server;
            const double rate = rates[demand], weight = rate * step * (holders ? holders : 1);
            for (int64_t rank = 0; rank < ranks; rank++) {
                offers[order[rank]] += rate * (reach - away[rank]);
                weights[order[rank]] += weight;
            }
        }
    }
    return 1;
}

static int draw_all(const Py_buffer *in, int64_t routers) {
    const int64_t *starts = in[STARTS].buf, *askers = in[ASKERS].buf;
    const double *volumes = in[RATES].buf, *far = in[FAR].buf;
    double *last = in[REACH].buf, *lacking = in[LEFT].buf, *means = lacking + in[ASKERS].len / 8;
    for (int64_t number = 0; number < in[STARTS].len / 8 - 1; number++) {
        if (starts[number] < 0 || starts[number + 1] > in[ASKERS].len / 8) return 0;
        const double *held = (const double *)in[HELD].buf + number * routers;
        for (int64_t demand = starts[number]; demand < starts[number + 1]; demand++) {
            if (askers[demand] < 0 || askers[demand] >= routers) return 0;
            const int64_t row = askers[demand] * routers;
            const uint16_t *order = (const uint16_t *)in[ORDER].buf + row;
            const double *away = (const double *)in[RANKED].buf + row;
            double left = 1, mean = 0, *drawn = (double *)in[DRAWN].buf + row;
            int64_t rank = 0;
            for (; left > 0 && rank < routers && away[rank] < far[demand]; rank++) {
                if (order[rank] >= routers) return 0;
                const double share = held[order[rank]], taken = share < left ? share : left;
                if (taken <= 0) continue;
                drawn[order[rank]] += taken * volumes[demand];
                mean += taken * away[rank];
                left -= taken;
            }
            lacking[demand] = left;
            means[demand] = mean + left * far[demand];
            last[demand] = left > 0 ? far[demand] : away[rank - 1];
        }
    }
    return 1;
}

/* With the two steps it walks, and without them it draws. */
static PyObject *call(PyObject *args, int is_walk) {
    Py_buffer in[ARRAYS];
    Py_ssize_t routers;
    double least = 0, growth = 0;
    const char *format = is_walk ? "y*y*y*y*y*y*y*y*w*w*w*ndd" : "y*y*y*y*y*y*y*y*w*w*w*n";
    if (!PyArg_ParseTuple(args, format, &in[0], &in[1], &in[2], &in[3], &in[4], &in[5], &in[6],
                          &in[7], &in[8], &in[9], &in[10], &routers, &least, &growth))
        return NULL;
    int is_sound = routers > 0 && routers <= UINT16_MAX;
    const Py_ssize_t width = is_sound ? routers : 0, square = 8 * width * width;
    const Py_ssize_t demands = in[ASKERS].len, table = (in[STARTS].len - 8) * width;
    is_sound = is_sound && in[RATES].len == demands && in[FAR].len == demands
               && in[REACH].len == demands && in[ORDER].len == square / 4
               && in[RANKED].len == square && in[HELD].len == table
               && in[OFFERS].len == (is_walk ? table : 2 * demands)
               && in[WEIGHTS].len == (is_walk ? table : square);
    if (is_sound) {
        Py_BEGIN_ALLOW_THREADS
        is_sound = is_walk ? walk_all(in, routers, least, growth) : draw_all(in, routers);
        Py_END_ALLOW_THREADS
    }
    for (int at = 0; at < ARRAYS; at++) PyBuffer_Release(&in[at]);
    if (!is_sound) return PyErr_Format(PyExc_ValueError, "the arrays do not match");
    Py_RETURN_NONE;
}

static PyObject *walk(PyObject *module, PyObject *args) { return call(args, 1); }

static PyObject *draw(PyObject *module, PyObject *args) { return call(args, 0); }

static PyMethodDef methods[] = {
    {"walk", walk, METH_VARARGS, "Move each demand's reach, and add up what it offers."},
    {"draw", draw, METH_VARARGS, "Take each demand from its nearest holders."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_reach", NULL, -1, methods};

PyMODINIT_FUNC PyInit__reach(void) { return PyModule_Create(&definition); }
