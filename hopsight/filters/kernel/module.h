/* The kernel as a Python module: its memory, and the checks of every argument. Only roll.c includes it. */

#define ANY -1
#define MOST_ARRAYS 8

typedef struct {
    Py_buffer views[MOST_ARRAYS];
    int count;
} Arrays;

static PyObject *release(Arrays *arrays, PyObject *result) {
    while (arrays->count) PyBuffer_Release(arrays->views + --arrays->count);
    return result;
}

static PyObject *refuse(Arrays *arrays, const char *reason) {
    PyErr_SetString(PyExc_ValueError, reason);
    return release(arrays, NULL);
}

/* A contiguous array of float64 (kind d, or w to write to it) or of int64 (kind i). NULL after any error. */
static Py_buffer *array_of(Arrays *arrays, PyObject *object, const char *name, char kind, int ndim, const Size *shape) {
    Py_buffer *view = arrays->views + arrays->count;
    const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (kind == 'w' ? PyBUF_WRITABLE : 0);
    if (PyErr_Occurred() || PyObject_GetBuffer(object, view, flags) < 0) return NULL;
    arrays->count++;
    const char *format = view->format;
    int fits = kind == 'i' ? !strcmp(format, "l") || !strcmp(format, "q") : !strcmp(format, "d");
    fits = fits && view->itemsize == 8 && view->ndim == ndim && !((uintptr_t)view->buf % 8 && view->len);
    for (int axis = 0; fits && axis < ndim; axis++) fits = shape[axis] == ANY || shape[axis] == view->shape[axis];
    if (fits) return view;
    PyErr_Format(PyExc_ValueError, "%s is of the wrong type or shape", name);
    return NULL;
}

static void *reserve(char *memory, size_t *used, Size count, size_t size) {
    void *place = memory ? memory + *used : NULL;
    *used += (count * size + 63) / 64 * 64;
    return place;
}

/* Shares out the memory, and returns its size. With none, it only counts. */
static size_t lay_out(Filter *k, char *memory) {
    size_t used = 0;
    const Size n = k->n, p = k->p, stride = k->stride;
#define TAKE(place, count) place = reserve(memory, &used, count, sizeof *place)
    TAKE(k->At, n * stride), TAKE(k->Bt, k->m * stride), TAKE(k->noise, n * stride), TAKE(k->C, p * stride);
    TAKE(k->own, k->own_outputs * stride), TAKE(k->R, p * k->band);
    TAKE(k->columns, p), TAKE(k->sources, p), TAKE(k->present, p), TAKE(k->y, p);
    TAKE(k->x, stride), TAKE(k->f, stride), TAKE(k->column, stride + k->more_rows), TAKE(k->dots, stride);
    TAKE(k->scales, stride + 1), TAKE(k->keep, stride), TAKE(k->mix, stride);
    TAKE(k->W, (n + k->more_rows) * stride), TAKE(k->T, n * stride);
    TAKE(k->predicted.values, n + k->own_outputs), TAKE(k->filtered.values, n);
    TAKE(k->priors, k->slots + 1), TAKE(k->updates, k->period * k->ages);
    for (Size i = 0; i <= k->slots; i++) {
        Belief belief = {0};
        TAKE(belief.x, stride), TAKE(belief.root.U, n * stride);
        if (memory) k->priors[i] = belief;
    }
    for (Size i = 0; i < k->period * k->ages; i++) {
        Update update = {.prior = -1};
        TAKE(update.outputs, p), TAKE(update.bounds, p), TAKE(update.lower, p * k->band);
        TAKE(update.whitened, p * stride), TAKE(update.gains, p * stride);
        TAKE(update.corrected.U, n * stride), TAKE(update.next.U, n * stride);
        if (memory) k->updates[i] = update;
    }
    return used;
}

/* Says whether there was enough. */
static int allocate(Filter *k) {
    const double parts = k->slots + (double)k->period * k->ages + 8;
    const double rows = k->n + k->p + k->m + k->own_outputs + k->more_rows + 8;
    if (64 * parts * rows * (k->n + k->band + 8) > PY_SSIZE_T_MAX) return 0;
    k->memory = calloc(lay_out(k, NULL) + 64, 1);
    if (k->memory) lay_out(k, k->memory + (64 - (uintptr_t)k->memory % 64));
    return k->memory != NULL;
}

static void copy_rows(double *to, Size to_stride, const double *from, Size from_stride, Size rows, Size n) {
    for (Size row = 0; row < rows; row++) memcpy(to + row * to_stride, from + row * from_stride, 8 * n);
}

static int is_upper_triangular(const double *U, Size n) {
    for (Size row = 0; row < n; row++)
        for (Size column = 0; column <= row; column++)
            if (column < row ? U[row * n + column] != 0 : U[row * n + column] < 0) return 0;
    return 1;
}

static void destroy(PyObject *capsule) {
    Filter *k = PyCapsule_GetPointer(capsule, CAPSULE);
    free(k->memory);
    free(k);
}

static PyObject *create(PyObject *module, PyObject *arguments) {
    PyObject *given[8];
    Filter k = {0};
    Arrays arrays = {.count = 0};
    long long first_step;
    if (!PyArg_ParseTuple(arguments, "OOOOOOOOLnnnpdd", given, given + 1, given + 2, given + 3, given + 4, given + 5,
                          given + 6, given + 7, &first_step, &k.slots, &k.period, &k.ages, &k.filters, &k.gate,
                          &k.ceiling))
        return NULL;
    Py_buffer *C = array_of(&arrays, given[3], "C", 'd', 2, (Size[]){ANY, ANY});
    if (!C) return release(&arrays, NULL);
    const Size p = C->shape[0], n = C->shape[1];
    Py_buffer *At = array_of(&arrays, given[0], "At", 'd', 2, (Size[]){n, n});
    Py_buffer *Bt = array_of(&arrays, given[1], "Bt", 'd', 2, (Size[]){ANY, n});
    Py_buffer *noise = array_of(&arrays, given[2], "noise", 'd', 2, (Size[]){n, n});
    Py_buffer *R = array_of(&arrays, given[4], "R", 'd', 2, (Size[]){p, ANY});
    Py_buffer *own = array_of(&arrays, given[5], "own", 'd', 2, (Size[]){ANY, n});
    Py_buffer *columns = array_of(&arrays, given[6], "columns", 'i', 1, &p);
    Py_buffer *sources = array_of(&arrays, given[7], "sources", 'i', 1, &p);
    if (!sources) return release(&arrays, NULL);
    k.n = n, k.p = p, k.m = Bt->shape[0], k.band = R->shape[1], k.own_outputs = own->shape[0];
    k.stride = (n + LANES - 1) / LANES * LANES;
    k.first_step = first_step;
    const Size sizes[] = {n, p + 1, k.band, k.slots, k.period, k.ages};
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++)
        if (sizes[i] < 1 || sizes[i] > MOST_SIZE) return refuse(&arrays, "a size is out of range");
    if ((double)k.period * k.ages > MOST_SIZE || first_step < 0 || first_step > LAST_STEP)
        return refuse(&arrays, "a size is out of range");
    if (!is_upper_triangular(noise->buf, n)) return refuse(&arrays, "noise is not upper triangular");

    Filter *filter = malloc(sizeof k);
    PyObject *capsule = filter && allocate(&k) ? PyCapsule_New(filter, CAPSULE, destroy) : PyErr_NoMemory();
    if (!capsule) {
        free(k.memory);
        free(filter);
        return release(&arrays, NULL);
    }
    copy_rows(k.At, k.stride, At->buf, n, n, n);
    copy_rows(k.Bt, k.stride, Bt->buf, n, k.m, n);
    copy_rows(k.noise, k.stride, noise->buf, n, n, n);
    copy_rows(k.C, k.stride, C->buf, n, p, n);
    copy_rows(k.own, k.stride, own->buf, n, k.own_outputs, n);
    copy_rows(k.R, k.band, R->buf, k.band, p, k.band);
    for (Size i = 0; i < p; i++) {
        k.columns[i] = ((int64_t *)columns->buf)[i];
        k.sources[i] = ((int64_t *)sources->buf)[i];
    }
    *filter = k;
    return release(&arrays, capsule);
}

static PyObject *roll(PyObject *module, PyObject *arguments) {
    PyObject *capsule, *given[4];
    long long origin, reach, since, step, stop, resume;
    Arrays arrays = {.count = 0};
    if (!PyArg_ParseTuple(arguments, "OOOOLLLLLLO", &capsule, given, given + 1, given + 2, &origin, &reach, &since,
                          &step, &stop, &resume, given + 3))
        return NULL;
    Filter *k = PyCapsule_GetPointer(capsule, CAPSULE);
    if (!k) return NULL;
    Py_buffer *values = array_of(&arrays, given[0], "values", 'd', 3, (Size[]){ANY, ANY, 1});
    if (!values) return release(&arrays, NULL);
    const Size held = values->shape[0];
    Py_buffer *arrived = array_of(&arrays, given[1], "arrived", 'i', 2, (Size[]){held, ANY});
    Py_buffer *inputs = array_of(&arrays, given[2], "inputs", 'd', 3, (Size[]){held, k->m, 1});
    if (!inputs) return release(&arrays, NULL);
    const int in_order = origin > -LAST_STEP && origin <= since && since <= step && step <= stop && stop < LAST_STEP;
    if (!in_order || since < k->first_step || stop - origin > held || reach < 0 || reach > k->slots - 2)
        return refuse(&arrays, "the steps are not within the window");
    if (resume != -1 && (resume < origin || resume < k->first_step || resume > step + 1))
        return refuse(&arrays, "the step to resume with is not within the window");
    for (Size i = 0; i < k->p; i++)
        if (k->columns[i] < 0 || k->columns[i] >= values->shape[1] || k->sources[i] < 0 ||
            k->sources[i] >= arrived->shape[1])
            return refuse(&arrays, "an output is not within the window");
    Job job = {since, step, stop, resume, NULL, 0, 0};
    if (given[3] != Py_None) {
        Py_buffer *rows = array_of(&arrays, given[3], "rows", 'w', 2, (Size[]){stop - step, ANY});
        if (!rows) return release(&arrays, NULL);
        job.rows = rows->buf;
        job.row_width = rows->shape[1];
        if (job.row_width < (k->filters ? 4 : 2) * k->n + k->own_outputs) return refuse(&arrays, "rows are too short");
    }
    const Window window = {values->buf, inputs->buf, arrived->buf, values->shape[1], arrived->shape[1], origin, reach};
    if (roll_steps(k, &window, &job)) return release(&arrays, Py_NewRef(Py_None));
    return release(&arrays, Py_BuildValue("LL", (long long)job.step, (long long)job.resume));
}

static PyObject *newest_row(PyObject *module, PyObject *arguments) {
    PyObject *capsule, *given;
    long long step;
    Arrays arrays = {.count = 0};
    if (!PyArg_ParseTuple(arguments, "OLO", &capsule, &step, &given)) return NULL;
    Filter *k = PyCapsule_GetPointer(capsule, CAPSULE);
    Py_buffer *row = k ? array_of(&arrays, given, "row", 'w', 1, (Size[]){4 * k->n + k->own_outputs}) : NULL;
    if (!row) return release(&arrays, NULL);
    roll_steps(k, NULL, &(Job){.step = step, .rows = row->buf, .only_describes = 1});
    return release(&arrays, Py_NewRef(Py_None));
}

/* Reads or writes a belief. In reading, a root of None is left out. */
static PyObject *exchange(PyObject *arguments, int writes) {
    PyObject *capsule, *given_x, *given_root;
    long long step;
    Arrays arrays = {.count = 0};
    if (!PyArg_ParseTuple(arguments, "OLOO", &capsule, &step, &given_x, &given_root)) return NULL;
    Filter *k = PyCapsule_GetPointer(capsule, CAPSULE);
    if (!k) return NULL;
    const Size n = k->n;
    const char kind = writes ? 'd' : 'w';
    Belief *belief = belief_of(k, step);
    Py_buffer *x = array_of(&arrays, given_x, "x", kind, 2, (Size[]){n, 1}), *root = NULL;
    if (writes || given_root != Py_None) root = array_of(&arrays, given_root, "root", kind, 2, (Size[]){n, n});
    if (PyErr_Occurred()) return release(&arrays, NULL);
    if (writes) {
        if (!is_upper_triangular(root->buf, n)) return refuse(&arrays, "root is not upper triangular");
        memcpy(belief->x, x->buf, 8 * n);
        copy_rows(belief->root.U, k->stride, root->buf, n, n, n);
        belief->root.stamp = ++k->stamps;
    } else {
        memcpy(x->buf, belief->x, 8 * n);
        if (root) copy_rows(root->buf, n, belief->root.U, k->stride, n, n);
    }
    return release(&arrays, PyLong_FromLongLong(belief->root.stamp));
}

static PyObject *read_belief(PyObject *module, PyObject *arguments) { return exchange(arguments, 0); }
static PyObject *write_belief(PyObject *module, PyObject *arguments) { return exchange(arguments, 1); }

/* Single updates, for a filter whose matrices change from step to step. A root may be any square matrix. */

static PyObject *correct_once(PyObject *module, PyObject *arguments) {
    PyObject *given[5];
    Arrays arrays = {.count = 0};
    if (!PyArg_ParseTuple(arguments, "OOOOO", given, given + 1, given + 2, given + 3, given + 4)) return NULL;
    Py_buffer *H = array_of(&arrays, given[1], "H", 'd', 2, (Size[]){ANY, ANY});
    if (!H) return release(&arrays, NULL);
    const Size p = H->shape[0], n = H->shape[1];
    Py_buffer *U = array_of(&arrays, given[0], "U", 'd', 2, (Size[]){n, n});
    Py_buffer *innovation = array_of(&arrays, given[2], "innovation", 'd', 1, &p);
    Py_buffer *change = array_of(&arrays, given[3], "change", 'w', 1, &n);
    Py_buffer *root = array_of(&arrays, given[4], "root", 'w', 2, (Size[]){n, n});
    if (!root) return release(&arrays, NULL);
    Filter k = {.n = n, .stride = (n + LANES - 1) / LANES * LANES, .p = 2};
    if (!allocate(&k)) return release(&arrays, PyErr_NoMemory());
    const int is_triangle = is_upper_triangular(U->buf, n);
    copy_rows(is_triangle ? k.T : k.W, k.stride, U->buf, n, n, n);
    if (!is_triangle) absorb(&k, k.T, n);
    double *h = k.C, *gain = k.C + k.stride;
    for (Size i = 0; i < p; i++) {
        memcpy(h, (double *)H->buf + i * n, 8 * n);
        correct(&k, k.T, h, gain);
        add_multiple(k.x, ((double *)innovation->buf)[i] - dot(h, k.x, k.stride), gain, k.stride);
    }
    memcpy(change->buf, k.x, 8 * n);
    copy_rows(root->buf, n, k.T, k.stride, n, n);
    free(k.memory);
    return release(&arrays, Py_NewRef(Py_None));
}

static PyObject *triangle_once(PyObject *module, PyObject *arguments) {
    PyObject *given[2];
    Arrays arrays = {.count = 0};
    if (!PyArg_ParseTuple(arguments, "OO", given, given + 1)) return NULL;
    Py_buffer *W = array_of(&arrays, given[0], "rows", 'd', 2, (Size[]){ANY, ANY});
    if (!W) return release(&arrays, NULL);
    const Size rows = W->shape[0], n = W->shape[1];
    Py_buffer *root = array_of(&arrays, given[1], "root", 'w', 2, (Size[]){n, n});
    if (!root) return release(&arrays, NULL);
    Filter k = {.n = n, .stride = (n + LANES - 1) / LANES * LANES, .more_rows = rows};
    if (!allocate(&k)) return release(&arrays, PyErr_NoMemory());
    copy_rows(k.W, k.stride, W->buf, n, rows, n);
    absorb(&k, k.T, rows);
    copy_rows(root->buf, n, k.T, k.stride, n, n);
    free(k.memory);
    return release(&arrays, Py_NewRef(Py_None));
}

#include "functions.h"

static PyMethodDef functions[] = {
    {"create", create, METH_VARARGS, NULL},
    {"roll", roll, METH_VARARGS, NULL},
    {"newest_row", newest_row, METH_VARARGS, NULL},
    {"read", read_belief, METH_VARARGS, NULL},
    {"write", write_belief, METH_VARARGS, NULL},
    {"correct", correct_once, METH_VARARGS, NULL},
    {"triangle", triangle_once, METH_VARARGS, NULL},
    {"correct_by_functions", correct_by_functions, METH_VARARGS, NULL},
    {"predict_by_function", predict_by_function, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_roll", .m_methods = functions};

PyMODINIT_FUNC PyInit__roll(void) { return PyModuleDef_Init(&definition); }
