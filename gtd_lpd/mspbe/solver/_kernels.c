/* Sparse products that SciPy would need several passes for. kernels.py checks the arguments,
   and does the same work with SciPy where this file has not been compiled. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>

#if defined(_MSC_VER)
#define restrict __restrict
#endif

/* Where the loader can choose, add a version with fused multiply-adds for processors with them. */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 8 && !defined(__clang__)
#define CLONED __attribute__((target_clones("fma", "default")))
#else
#define CLONED
#endif

#define MAX_WIDTH 4 /* vectors in one pass */
#define LANES 4     /* partial sums, which keep additions from waiting for each other */

/* Every product takes the buffers of a CSR matrix, then its inputs, then its output. */
#define CSR(Index, Real)                                                \
    const Py_ssize_t rows = b[0].len / (Py_ssize_t)sizeof(int32_t) - 1; \
    const int32_t *restrict starts = b[0].buf;                          \
    const Index *restrict columns = b[1].buf;                           \
    const Real *restrict entries = b[2].buf

static PyObject *release(Py_buffer *b, int count)
{
    while (count--)
        PyBuffer_Release(b + count);
    Py_RETURN_NONE;
}

/* out += A p + A'q */
#define PAIR(name, Index, Real)                                                            \
    CLONED static PyObject *name(PyObject *self, PyObject *args)                           \
    {                                                                                      \
        Py_buffer b[6];                                                                    \
        if (!PyArg_ParseTuple(args, "y*y*y*y*y*w*", b, b + 1, b + 2, b + 3, b + 4, b + 5)) \
            return NULL;                                                                   \
        CSR(Index, Real);                                                                  \
        const Real *restrict p = b[3].buf, *restrict q = b[4].buf;                         \
        Real *restrict out = b[5].buf;                                                     \
        Py_BEGIN_ALLOW_THREADS                                                             \
        for (Py_ssize_t i = 0; i < rows; i++) {                                            \
            Real sums[LANES] = {0}, own = q[i];                                            \
            Py_ssize_t e = starts[i], end = starts[i + 1];                                 \
            for (; e + LANES <= end; e += LANES)                                           \
                for (int k = 0; k < LANES; k++) {                                          \
                    const Py_ssize_t j = columns[e + k];                                   \
                    const Real entry = entries[e + k];                                     \
                    sums[k] += entry * p[j];                                               \
                    out[j] += entry * own;                                                 \
                }                                                                          \
            for (; e < end; e++) {                                                         \
                sums[0] += entries[e] * p[columns[e]];                                     \
                out[columns[e]] += entries[e] * own;                                       \
            }                                                                              \
            out[i] += (sums[0] + sums[1]) + (sums[2] + sums[3]);                           \
        }                                                                                  \
        Py_END_ALLOW_THREADS                                                               \
        return release(b, 6);                                                              \
    }
PAIR(py_pair, int32_t, double)
PAIR(py_compact_pair, uint16_t, float)

/* out = (A x)', for x of shape (columns, width). */
static inline void gather(const Py_buffer *b, const int width)
{
    CSR(int32_t, double);
    const double *restrict x = b[3].buf;
    double *restrict out = b[4].buf;
    for (Py_ssize_t i = 0; i < rows; i++) {
        double sums[MAX_WIDTH] = {0};
        for (Py_ssize_t e = starts[i], end = starts[i + 1]; e < end; e++)
            for (int k = 0; k < width; k++)
                sums[k] += entries[e] * x[(Py_ssize_t)columns[e] * width + k];
        for (int k = 0; k < width; k++)
            out[k * rows + i] = sums[k];
    }
}

/* out += A'y', for y of shape (width, rows). */
static inline void scatter(const Py_buffer *b, const int width)
{
    CSR(int32_t, double);
    const double *restrict y = b[3].buf;
    double *restrict out = b[4].buf;
    for (Py_ssize_t i = 0; i < rows; i++) {
        double own[MAX_WIDTH];
        for (int k = 0; k < width; k++)
            own[k] = y[k * rows + i];
        for (Py_ssize_t e = starts[i], end = starts[i + 1]; e < end; e++) {
            double *sums = out + (Py_ssize_t)columns[e] * width, entry = entries[e];
            for (int k = 0; k < width; k++)
                sums[k] += entry * own[k];
        }
    }
}

/* A constant width lets the compiler unroll and vectorise the innermost loops. */
#define OF_WIDTH_2_OR_4(kernel)                                                            \
    CLONED static PyObject *py_##kernel(PyObject *self, PyObject *args)                    \
    {                                                                                      \
        Py_buffer b[5];                                                                    \
        int width;                                                                         \
        if (!PyArg_ParseTuple(args, "y*y*y*y*w*i", b, b + 1, b + 2, b + 3, b + 4, &width)) \
            return NULL;                                                                   \
        Py_BEGIN_ALLOW_THREADS                                                             \
        if (width == 2)                                                                    \
            kernel(b, 2);                                                                  \
        else                                                                               \
            kernel(b, 4);                                                                  \
        Py_END_ALLOW_THREADS                                                               \
        return release(b, 5);                                                              \
    }
OF_WIDTH_2_OR_4(gather)
OF_WIDTH_2_OR_4(scatter)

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
    {"compact_pair", py_compact_pair, METH_VARARGS, NULL},
    {"gather", py_gather, METH_VARARGS, NULL},
    {"scatter", py_scatter, METH_VARARGS, NULL},
    {"scan", py_scan, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernels(void) { return PyModule_Create(&module); }
