/* Cuts a stream into packets, and decodes the plain Interests and Data among them.
 *
 * decoding.py is the reference. Whatever is unusual here, malformed packets included, goes back
 * as bytes for it to deal with, so this file never has to say what is wrong with a packet. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <structmember.h>

#define MAX_PACKET 8800
#define MAX_NAME 600

typedef struct { uint64_t kind; size_t start, end; } Element;

/* The fields of Interest, then those of Data. Both classes have slots, which are written directly. */
enum { I_WIRE, I_NAME, PREFIX, SEGMENT, NONCE, LIFETIME, SELECTORS, HINTS, HOP_LIMIT_AT, TOKEN,
       I_MARKED, UNUSUAL, LOCAL_ONLY, TIME, EXPIRY, WEIGHT, I_PATH_HEADER, IS_REMINDER,
       D_WIRE, D_NAME, START, END, CHUNKS, TAGGED, FRESHNESS, D_MARKED, NO_CACHE, SCOPED,
       D_PATH_HEADER, FIELDS };
static const char *field_names[FIELDS] = {
    "wire", "name", "prefix", "segment", "nonce", "lifetime", "selectors", "hints", "hop_limit_at",
    "token", "marked", "unusual", "local_only", "time", "expiry", "weight", "path_header",
    "is_reminder",
    "wire", "name", "start", "end", "chunks", "tagged", "freshness", "marked", "no_cache",
    "scoped", "path_header"};
static Py_ssize_t offsets[FIELDS];
static PyObject *interest_type, *data_type, *malformed, *no_bytes, *no_hints, *no_time;
/* Packets in a row mostly have one prefix. Sharing the object spares hashing it for each. */
static PyObject *last_prefix;

static uint64_t big_endian(const uint8_t *bytes, size_t size) {
    uint64_t value = 0;
    while (size--) value = value << 8 | *bytes++;
    return value;
}

/* Reads a type or a length at `*at`. Returns 0 if it does not end by `limit`. */
static int var_number(const uint8_t *wire, size_t *at, size_t limit, uint64_t *value) {
    if (*at >= limit) return 0;
    *value = wire[(*at)++];
    if (*value < 253) return 1;
    size_t size = (size_t)1 << (*value - 252);
    if (size > limit - *at) return 0;
    *value = big_endian(wire + *at, size);
    *at += size;
    return 1;
}

static int element(const uint8_t *wire, size_t at, size_t limit, Element *found) {
    uint64_t length;
    if (!var_number(wire, &at, limit, &found->kind) || !var_number(wire, &at, limit, &length)
        || length > limit - at)
        return 0;
    found->start = at;
    found->end = at + length;
    return 1;
}

/* A number of milliseconds, in seconds. Eight bytes are left to Python, which divides exactly. */
static int seconds(const uint8_t *wire, Element number, double *value) {
    size_t size = number.end - number.start;
    if (size != 1 && size != 2 && size != 4) return 0;
    *value = big_endian(wire + number.start, size) / 1000.0;
    return 1;
}

static int is_critical(uint64_t kind) { return kind < 32 || kind & 1; }

/* Steals `value`. Once one field has failed, `*packet` is NULL and the rest do nothing. */
static void set(PyObject **packet, int field, PyObject *value) {
    if (*packet && value) {
        *(PyObject **)((char *)*packet + offsets[field]) = value;
    } else {
        Py_CLEAR(*packet);
        Py_XDECREF(value);
    }
}

static PyObject *slice(const uint8_t *wire, size_t start, size_t end) {
    return PyBytes_FromStringAndSize((const char *)wire + start, end - start);
}

static PyObject *prefix(const uint8_t *bytes, size_t size) {
    if (!last_prefix || (size_t)PyBytes_GET_SIZE(last_prefix) != size
        || memcmp(PyBytes_AS_STRING(last_prefix), bytes, size))
        Py_XSETREF(last_prefix, slice(bytes, 0, size));
    return Py_XNewRef(last_prefix);
}

/* As names.segment_of, for the component from `last` to `end`. */
static PyObject *segment(const uint8_t *wire, size_t last, size_t end) {
    size_t size = wire[last + 1];
    if (wire[last] != 50 || (size != 1 && size != 2 && size != 4 && size != 8))
        return PyLong_FromLong(-1);
    return PyLong_FromUnsignedLongLong(big_endian(wire + last + 2, end - last - 2));
}

/* Whether the element that is written out in `wanted` lies at `at`. */
static int is_at(const uint8_t *wire, size_t at, size_t end, const char *wanted) {
    size_t size = 2 + wanted[1];
    return size <= end - at && !memcmp(wire + at, wanted, size);
}

static int is_scoped(const uint8_t *wire, Element name) {
    return is_at(wire, name.start, name.end, "\10\11localhost")
           || is_at(wire, name.start, name.end, "\10\10localhop");
}

/* As names.is_symbol, for a prefix whose components have been checked. */
static int is_symbol(const uint8_t *wire, size_t at, size_t end) {
    static const char *keywords[] = {"\40\5coded", "\40\6symbol", "\40\3gev", "\40\6random",
                                     "\40\4held"};
    Element part = {8, 0, at};
    if (end - at >= MAX_NAME) return 0;
    while (part.kind == 8)
        if (!element(wire, part.end, end, &part)) return 0;
    for (int index = 0; part.kind == 54 && index < 5; index++)
        if (is_at(wire, part.end, end, keywords[index])) return 1;
    return 0;
}

/* A packet refers to nothing that could refer back, so the garbage collector need not see it. */
static PyObject *begin(PyObject *type) {
    PyObject *packet = PyType_GenericAlloc((PyTypeObject *)type, 0);
    if (packet) PyObject_GC_UnTrack(packet);
    return packet;
}

static PyObject *interest(const uint8_t *wire, size_t size, Element name, size_t last) {
    size_t nonce = 0, hop_limit = 0;
    int selectors = 0;
    double lifetime = 4.0;
    Element part;
    for (size_t at = name.end; at < size; at = part.end) {
        if (!element(wire, at, size, &part)) return slice(wire, 0, size);
        size_t length = part.end - part.start;
        if (part.kind == 10 && length == 4) nonce = part.start;
        else if (part.kind == 33) selectors |= 1;
        else if (part.kind == 18) selectors |= 2;
        else if (part.kind == 34 && length == 1) hop_limit = part.start;
        else if (part.kind == 12 ? !seconds(wire, part, &lifetime) : is_critical(part.kind))
            return slice(wire, 0, size);
    }
    if (!nonce || name.start == name.end) return slice(wire, 0, size);
    PyObject *packet = begin(interest_type);
    set(&packet, I_WIRE, slice(wire, 0, size));
    set(&packet, I_NAME, slice(wire, name.start, name.end));
    set(&packet, PREFIX, prefix(wire + name.start, last - name.start));
    set(&packet, SEGMENT, segment(wire, last, name.end));
    set(&packet, NONCE, slice(wire, nonce, nonce + 4));
    set(&packet, LIFETIME, PyFloat_FromDouble(lifetime));
    set(&packet, SELECTORS, PyLong_FromLong(selectors | (wire[last] == 1) << 2));
    set(&packet, HINTS, Py_NewRef(no_hints));
    set(&packet, HOP_LIMIT_AT, PyLong_FromSize_t(hop_limit));
    set(&packet, TOKEN, Py_NewRef(no_bytes));
    set(&packet, I_MARKED, Py_NewRef(Py_False));
    set(&packet, UNUSUAL, PyBool_FromLong(hop_limit || is_scoped(wire, name)));
    set(&packet, LOCAL_ONLY, Py_NewRef(Py_False));
    set(&packet, TIME, Py_NewRef(no_time));
    set(&packet, EXPIRY, Py_NewRef(no_time));
    set(&packet, WEIGHT, PyLong_FromLong(0));
    set(&packet, I_PATH_HEADER, Py_NewRef(no_bytes));
    set(&packet, IS_REMINDER, Py_NewRef(Py_False));
    return packet;
}

static PyObject *data(const uint8_t *wire, size_t size, Element name, size_t last) {
    Element part, meta, content = {0, 0, 0};
    size_t chunks = 0, signature_parts = 0;
    int tagged = 0;
    double freshness = 0;
    for (size_t at = name.end; at < size; at = part.end) {
        if (!element(wire, at, size, &part)) return slice(wire, 0, size);
        if (part.kind == 21) content = part;
        else if (signature_parts < 2 && part.kind == 22 + signature_parts) signature_parts++;
        else if (part.kind == 20) {
            for (size_t in = part.start; in < part.end; in = meta.end) {
                if (!element(wire, in, part.end, &meta)
                    || (meta.kind == 25 && !seconds(wire, meta, &freshness)))
                    return slice(wire, 0, size);
                if (meta.kind == 128 && meta.end - meta.start == 1) {
                    chunks = wire[meta.start];
                    tagged = !chunks;
                }
            }
        } else if (is_critical(part.kind)) return slice(wire, 0, size);
    }
    if (signature_parts != 2) return slice(wire, 0, size);
    if (chunks && (chunks >= content.end - content.start || !is_symbol(wire, name.start, last)))
        chunks = 0;
    PyObject *packet = begin(data_type);
    set(&packet, D_WIRE, slice(wire, 0, size));
    set(&packet, D_NAME, slice(wire, name.start, name.end));
    set(&packet, START, PyLong_FromSize_t(content.start));
    set(&packet, END, PyLong_FromSize_t(content.end));
    set(&packet, CHUNKS, PyLong_FromSize_t(chunks));
    set(&packet, TAGGED, PyBool_FromLong(tagged));
    set(&packet, FRESHNESS, PyFloat_FromDouble(freshness));
    set(&packet, D_MARKED, Py_NewRef(Py_False));
    set(&packet, D_PATH_HEADER, Py_NewRef(no_bytes));
    set(&packet, NO_CACHE, Py_NewRef(Py_False));
    set(&packet, SCOPED, PyBool_FromLong(is_scoped(wire, name)));
    return packet;
}

static PyObject *decode(const uint8_t *wire, size_t body, size_t size) {
    Element name, component;
    if (wire[0] == 100 || !element(wire, body, size, &name) || name.kind != 7)
        return slice(wire, 0, size);
    size_t last = name.start;
    for (size_t at = name.start; at < name.end; at = component.end) {
        last = at;
        if (!element(wire, at, name.end, &component) || !component.kind || component.kind >> 16)
            return slice(wire, 0, size);
    }
    return (wire[0] == 5 ? interest : data)(wire, size, name, last);
}

static PyObject *cut(const uint8_t *stream, Py_ssize_t size, Py_ssize_t first, Py_ssize_t most) {
    if (!malformed || first < 0)
        return PyErr_Format(PyExc_ValueError, "scan needs use() first, and a position from 0");
    PyObject *found = PyList_New(0);
    size_t at = first;
    while (found && at < (size_t)size && PyList_GET_SIZE(found) < most) {
        int known = stream[at] == 5 || stream[at] == 6 || stream[at] == 100;
        size_t body = at + 1;
        uint64_t length = 0;
        if (known && !var_number(stream, &body, size, &length)) break;
        if (!known || length > MAX_PACKET - (body - at)) {
            if (PyList_GET_SIZE(found)) break;
            Py_DECREF(found);
            return PyErr_Format(malformed, "a packet of unknown type, or of more than 8,800 bytes");
        }
        if (length > size - body) break;
        PyObject *packet = decode(stream + at, body - at, body - at + length);
        if (!packet || PyList_Append(found, packet)) Py_CLEAR(found);
        Py_XDECREF(packet);
        at = body + length;
    }
    return found ? Py_BuildValue("Nn", found, (Py_ssize_t)at) : NULL;
}

static PyObject *scan(PyObject *module, PyObject *args) {
    Py_buffer stream;
    Py_ssize_t first, most;
    if (!PyArg_ParseTuple(args, "y*nn", &stream, &first, &most)) return NULL;
    PyObject *found = cut(stream.buf, stream.len, first, most);
    PyBuffer_Release(&stream);
    return found;
}

static PyObject *use(PyObject *module, PyObject *args) {
    PyObject *types[3];
    if (!PyArg_ParseTuple(args, "O!O!O!", &PyType_Type, &types[0], &PyType_Type, &types[1],
                          &PyType_Type, &types[2]))
        return NULL;
    Py_CLEAR(malformed);
    for (int field = 0; field < FIELDS; field++) {
        PyObject *type = types[field >= D_WIRE];
        PyObject *slot = PyObject_GetAttrString(type, field_names[field]);
        if (!slot) return NULL;
        int usable = Py_IS_TYPE(slot, &PyMemberDescr_Type) && PyType_IS_GC((PyTypeObject *)type)
                     && ((PyMemberDescrObject *)slot)->d_member->type == T_OBJECT_EX;
        if (usable) offsets[field] = ((PyMemberDescrObject *)slot)->d_member->offset;
        Py_DECREF(slot);
        if (!usable) return PyErr_Format(PyExc_TypeError, "%s is no slot", field_names[field]);
    }
    Py_XSETREF(interest_type, Py_NewRef(types[0]));
    Py_XSETREF(data_type, Py_NewRef(types[1]));
    Py_XSETREF(malformed, Py_NewRef(types[2]));
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"scan", scan, METH_VARARGS, "Cut packets from a stream, and decode the common ones."},
    {"use", use, METH_VARARGS, "Name the classes of Interests, Data and errors."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_scan", NULL, -1, methods};

PyMODINIT_FUNC PyInit__scan(void) {
    if (!(no_bytes = PyBytes_FromString("")) || !(no_hints = PyTuple_New(0))
        || !(no_time = PyFloat_FromDouble(0)))
        return NULL;
    return PyModule_Create(&definition);
}
