/* Sparse products that SciPy would need several passes for. kernels.py checks the arguments,
   and does the same work with SciPy where this file has not been compiled. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>

#if defined(_MSC_VER)
#define restrict __restrict
#endif

#define MAX_WIDTH 4 /* vectors in one pass */

typedef struct {
    Py_ssize_t rows;
    const int32_t *starts, *columns;
    const double *entries;
} Csr;

/* out += A p + A'q. Four partial sums keep the additions from waiting for each other. */
static void pair(Csr A, const double *restrict p, const double *restrict q, double *restrict out)
{
    for (Py_ssize_t i = 0; i < A.rows; i++) {
        double sums[4] = {0}, own = q[i];
        Py_ssize_t e = A.starts[i], end = A.starts[i + 1];
        for (; e + 4 <= end; e += 4)
            for (int k = 0; k < 4; k++) {
                sums[k] += A.entries[e + k] * p[A.columns[e + k]];
                out[A.columns[e + k]] += A.entries[e + k] * own;
            }
        for (; e < end; e++) {
            sums[0] += A.entries[e] * p[A.columns[e]];
            out[A.columns[e]] += A.entries[e] * own;
        }
        out[i] += (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }
}

/* out = (A x)', for x of shape (columns, width). */
static inline void gather(Csr A, const double *restrict x, double *restrict out, const int width)
{
    for (Py_ssize_t i = 0; i < A.rows; i++) {
        double sums[MAX_WIDTH] = {0};
        for (Py_ssize_t e = A.starts[i]; e < A.starts[i + 1]; e++)
            for (int k = 0; k < width; k++)
                sums[k] += A.entries[e] * x[(Py_ssize_t)A.columns[e] * width + k];
        for (int k = 0; k < width; k++)
            out[k * A.rows + i] = sums[k];
    }
}

/* out += A'y', for y of shape (width, rows). */
static inline void scatter(Csr A, const double *restrict y, double *restrict out, const int width)
{
    for (Py_ssize_t i = 0; i < A.rows; i++) {
        double own[MAX_WIDTH];
        for (int k = 0; k < width; k++)
            own[k] = y[k * A.rows + i];
        for (Py_ssize_t e = A.starts[i]; e < A.starts[i + 1]; e++)
            for (int k = 0; k < width; k++)
                out[(Py_ssize_t)A.columns[e] * width + k] += A.entries[e] * own[k];
    }
}

static Csr csr(const Py_buffer *b)
{
    return (Csr){b[0].len / (Py_ssize_t)sizeof(int32_t) - 1, b[0].buf, b[1].buf, b[2].buf};
}

static PyObject *release(Py_buffer *b, int count)
{
    while (count--)
        PyBuffer_Release(b + count);
    Py_RETURN_NONE;
}

static PyObject *py_pair(PyObject *self, PyObject *args)
{
    Py_buffer b[6];
    if (!PyArg_ParseTuple(args, "y*y*y*y*y*w*", b, b + 1, b + 2, b + 3, b + 4, b + 5))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    pair(csr(b), b[3].buf, b[4].buf, b[5].buf);
    Py_END_ALLOW_THREADS
    return release(b, 6);
}

/* A constant width lets the compiler unroll and vectorise the innermost loops. */
#define FOR_EACH_WIDTH(kernel)                                                        \
    static PyObject *py_##kernel(PyObject *self, PyObject *args)                      \
    {                                                                                 \
        Py_buffer b[5];                                                               \
        int width;                                                                    \
        if (!PyArg_ParseTuple(args, "y*y*y*y*w*i", b, b + 1, b + 2, b + 3, b + 4, &width)) \
            return NULL;                                                              \
        Py_BEGIN_ALLOW_THREADS                                                        \
        switch (width) {                                                              \
        case 2: kernel(csr(b), b[3].buf, b[4].buf, 2); break;                         \
        case 4: kernel(csr(b), b[3].buf, b[4].buf, 4); break;                         \
        }                                                                             \
        Py_END_ALLOW_THREADS                                                          \
        return release(b, 5);                                                         \
    }
FOR_EACH_WIDTH(gather)
FOR_EACH_WIDTH(scatter)

/* In place, z[t] += carry[t] z[t - 1]; or backwards, z[t] += carry[t + 1] z[t + 1]. */
static PyObject *py_scan(PyObject *self, PyObject *args)
{
    Py_buffer b[2];
    int backwards;
    if (!PyArg_ParseTuple(args, "y*w*p", b, b + 1, &backwards))
        return NULL;
    const double *restrict carry = b[0].buf;
    double *restrict z = b[1].buf;
    Py_ssize_t n = b[1].len / (Py_ssize_t)sizeof(double);
    if (backwards)
        for (Py_ssize_t t = n - 1; t > 0; t--)
            z[t - 1] += carry[t] * z[t];
    else
        for (Py_ssize_t t = 1; t < n; t++)
            z[t] += carry[t] * z[t - 1];
    return release(b, 2);
}

static PyMethodDef methods[] = {
    {"pair", py_pair, METH_VARARGS, NULL},
    {"gather", py_gather, METH_VARARGS, NULL},
    {"scatter", py_scatter, METH_VARARGS, NULL},
    {"scan", py_scan, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernels(void) { return PyModule_Create(&module); }
