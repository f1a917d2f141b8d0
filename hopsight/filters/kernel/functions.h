/* The two halves of an ordinary step of a model with users' functions. Only module.h includes it.
 *
 * Each returns False if anything is out of the ordinary, and function_roll.py then does the same work in full.
 * A result has a row for the estimate, one for its standard deviations, and then the root of its covariance.
 */

/* As in models/user_function.py. */
#define NUDGE 1e-4
#define LEAST_SCALE 1e-6
#define UNKNOWN_SCALE 1e-3
#define FULL_TURN 6.283185307179586

enum { WEIGHT, IS_ANGLE, ENTRY, COLUMNS }; /* of an output, after its row of C */

typedef struct {
    PyObject *function, *parameters, *x, *u;
    Size size;
} Call;

static double short_way(double angle) { return angle - FULL_TURN * floor(angle / FULL_TURN + 0.5); }

static double nudge_of(double x, double std) {
    const double scale = fmin(std + LEAST_SCALE * fabs(x), fabs(x) + 1);
    return NUDGE * (scale == 0 ? UNKNOWN_SCALE : scale);
}

/* None becomes NaN. Returns 0 for anything but so many finite numbers. */
static int read_result(PyObject *result, Size size, double *values) {
    const int is_list = PyList_Check(result);
    if (is_list || PyTuple_Check(result)) {
        for (Size i = 0; i < size; i++) {
            if ((is_list ? PyList_Size(result) : PyTuple_Size(result)) != size) return 0;
            PyObject *item = is_list ? PyList_GetItem(result, i) : PyTuple_GetItem(result, i);
            if (item != Py_None && !PyFloat_Check(item) && !PyLong_Check(item)) return 0;
            values[i] = item == Py_None ? NAN : PyLong_Check(item) ? PyLong_AsDouble(item) : PyFloat_AsDouble(item);
            if (PyErr_Occurred() || (item != Py_None && !isfinite(values[i]))) return 0;
        }
        return 1;
    }
    Py_buffer view;
    if (PyObject_GetBuffer(result, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0) return 0;
    int fits = !strcmp(view.format, "d") && view.len == 8 * size;
    if (fits) memcpy(values, view.buf, view.len);
    PyBuffer_Release(&view);
    for (Size i = 0; fits && i < size; i++) fits = isfinite(values[i]);
    return fits;
}

/* Calls the function on copies of x and u, with one state nudged. */
static int evaluate(const Call *call, Size state, double nudge, double *values) {
    static PyObject *copy;
    if (!copy && !(copy = PyUnicode_InternFromString("copy"))) return 0;
    PyObject *x = PyObject_CallMethodObjArgs(call->x, copy, NULL), *result = NULL;
    PyObject *u = x ? PyObject_CallMethodObjArgs(call->u, copy, NULL) : NULL;
    Py_buffer view;
    if (u && PyObject_GetBuffer(x, &view, PyBUF_WRITABLE) == 0) {
        if (8 * state < view.len) ((double *)view.buf)[state] += nudge;
        PyBuffer_Release(&view);
        result = PyObject_CallFunctionObjArgs(call->function, x, u, call->parameters, NULL);
    }
    const int is_good = result && read_result(result, call->size, values);
    Py_XDECREF(x);
    Py_XDECREF(u);
    Py_XDECREF(result);
    return is_good;
}

/* Takes in the prior. It leaves an upper triangular root in U, and the standard deviations in k->keep. */
static void take_root(Filter *k, const double *root, double *U) {
    const int is_triangle = is_upper_triangular(root, k->n);
    copy_rows(is_triangle ? U : k->W, k->stride, root, k->n, k->n, k->n);
    if (!is_triangle) absorb(k, U, k->n);
    column_norms(k, U, k->keep);
}

/* An error of the function comes again in Python, which words it. Only an interrupt goes through. */
static PyObject *conclude(Arrays *arrays, Filter *k, int is_ordinary, const double *x, double *result) {
    if (is_ordinary) {
        memcpy(result, x, 8 * k->n);
        column_norms(k, k->T, result + k->n);
        copy_rows(result + 2 * k->n, k->n, k->T, k->stride, k->n, k->n);
    }
    free(k->memory);
    if (PyErr_Occurred() && PyErr_ExceptionMatches(PyExc_KeyboardInterrupt)) return release(arrays, NULL);
    PyErr_Clear();
    return release(arrays, PyBool_FromLong(is_ordinary));
}

/* Puts the values and the gradients of the outputs from `first` to `stop` into k->y and k->C. */
static int linearise_outputs(Filter *k, const Call *call, const double *x, const double *table, Size first, Size stop) {
    const Size width = k->n + COLUMNS;
    double *centre = malloc(16 * call->size), *moved = centre + call->size;
    int is_good = centre && evaluate(call, 0, 0, centre);
    for (Size j = 0; is_good && j < k->n; j++) {
        const double nudge = nudge_of(x[j], k->keep[j]);
        is_good = evaluate(call, j, nudge, moved);
        for (Size i = first; is_good && i < stop; i++) {
            const double *output = table + i * width + k->n;
            if (!(output[ENTRY] >= 0 && output[ENTRY] < call->size)) continue;
            const Size entry = (Size)output[ENTRY];
            const double change = moved[entry] - centre[entry];
            k->C[i * k->stride + j] = (output[IS_ANGLE] ? short_way(change) : change) / nudge;
            k->y[i] = centre[entry];
        }
    }
    free(centre);
    return is_good;
}

static PyObject *correct_by_functions(PyObject *module, PyObject *arguments) {
    PyObject *given[7], *calls;
    double squared_gate, most_variance;
    Arrays arrays = {.count = 0};
    if (!PyArg_ParseTuple(arguments, "OOOOOO!ddOO", given, given + 1, given + 2, given + 3, given + 4, &PyTuple_Type,
                          &calls, &squared_gate, &most_variance, given + 5, given + 6))
        return NULL;
    Py_buffer *x = array_of(&arrays, given[0], "x", 'd', 1, (Size[]){ANY});
    Py_buffer *y = array_of(&arrays, given[3], "y", 'd', 1, (Size[]){ANY});
    if (!y) return release(&arrays, NULL);
    const Size n = x->shape[0], p = y->shape[0];
    Py_buffer *U = array_of(&arrays, given[1], "U", 'd', 2, (Size[]){n, n});
    Py_buffer *table = array_of(&arrays, given[4], "table", 'd', 2, (Size[]){p, n + COLUMNS});
    Py_buffer *result = array_of(&arrays, given[5], "result", 'w', 2, (Size[]){n + 2, n});
    Py_buffer *judged = array_of(&arrays, given[6], "judged", 'w', 2, (Size[]){2, p});
    if (!judged) return release(&arrays, NULL);
    if (n < 1) return refuse(&arrays, "a size is out of range");
    Filter k = {.n = n, .stride = (n + LANES - 1) / LANES * LANES, .p = p};
    if (!allocate(&k)) return release(&arrays, PyErr_NoMemory());
    take_root(&k, U->buf, k.T);
    double *state = k.noise, *gain = k.At, *expected = judged->buf, *variances = expected + p;
    memcpy(state, x->buf, 8 * n);
    copy_rows(k.C, k.stride, table->buf, n + COLUMNS, p, n);
    for (Size i = 0; i < p; i++) k.y[i] = dot(k.C + i * k.stride, state, k.stride);

    int is_ordinary = 1;
    for (Size index = 0; is_ordinary && index < PyTuple_Size(calls); index++) {
        Call call = {.x = given[0], .u = given[2]};
        Size first, stop;
        is_ordinary = PyArg_ParseTuple(PyTuple_GetItem(calls, index), "OOnnn", &call.function, &call.parameters,
                                       &call.size, &first, &stop) &&
                      call.size > 0 && call.size <= MOST_SIZE && first >= 0 && stop <= p &&
                      linearise_outputs(&k, &call, state, table->buf, first, stop);
    }
    for (Size i = 0; is_ordinary && i < p; i++) {
        const double *output = (double *)table->buf + i * (n + COLUMNS) + n;
        const double innovation = ((double *)y->buf)[i] - k.y[i];
        double *h = k.C + i * k.stride;
        expected[i] = k.y[i];
        k.y[i] = output[WEIGHT] * (output[IS_ANGLE] ? short_way(innovation) : innovation);
        for (Size j = 0; j < n; j++) h[j] *= output[WEIGHT];
        project(&k, k.T, h, k.f);
        const double variance = variances[i] = dot(k.f, k.f, k.stride);
        is_ordinary = variance <= most_variance && k.y[i] * k.y[i] <= squared_gate * (1 + variance);
    }
    for (Size i = 0; is_ordinary && i < p; i++) {
        const double *h = k.C + i * k.stride;
        correct(&k, k.T, h, gain);
        add_multiple(k.x, k.y[i] - dot(h, k.x, k.stride), gain, k.stride);
    }
    add_multiple(state, 1, k.x, k.stride);
    return conclude(&arrays, &k, is_ordinary, state, result->buf);
}

static PyObject *predict_by_function(PyObject *module, PyObject *arguments) {
    PyObject *given[4];
    Call call;
    Arrays arrays = {.count = 0};
    if (!PyArg_ParseTuple(arguments, "OOOOOOOO", &call.x, given, &call.u, &call.function, &call.parameters, given + 1,
                          given + 2, given + 3))
        return NULL;
    Py_buffer *x = array_of(&arrays, call.x, "x", 'd', 1, (Size[]){ANY});
    if (!x) return release(&arrays, NULL);
    const Size n = call.size = x->shape[0];
    Py_buffer *U = array_of(&arrays, given[0], "U", 'd', 2, (Size[]){n, n});
    Py_buffer *angles = array_of(&arrays, given[1], "is_angle", 'd', 1, &n);
    Py_buffer *noise = array_of(&arrays, given[2], "noise", 'd', 2, (Size[]){n, n});
    Py_buffer *result = array_of(&arrays, given[3], "result", 'w', 2, (Size[]){n + 2, n});
    if (!result) return release(&arrays, NULL);
    if (n < 1 || !is_upper_triangular(noise->buf, n)) return refuse(&arrays, "noise is not upper triangular");
    Filter k = {.n = n, .stride = (n + LANES - 1) / LANES * LANES, .p = n};
    if (!allocate(&k)) return release(&arrays, PyErr_NoMemory());
    take_root(&k, U->buf, k.C);
    copy_rows(k.noise, k.stride, noise->buf, n, n, n);
    int is_ordinary = evaluate(&call, 0, 0, k.x);
    for (Size j = 0; is_ordinary && j < n; j++) {
        const double nudge = nudge_of(((double *)x->buf)[j], k.keep[j]);
        double *column = k.At + j * k.stride;
        is_ordinary = evaluate(&call, j, nudge, column);
        for (Size i = 0; is_ordinary && i < n; i++) {
            const double change = column[i] - k.x[i];
            column[i] = (((double *)angles->buf)[i] ? short_way(change) : change) / nudge;
            is_ordinary = isfinite(column[i]);
        }
    }
    if (is_ordinary) predict(&k, k.C, k.T);
    return conclude(&arrays, &k, is_ordinary, k.x, result->buf);
}
