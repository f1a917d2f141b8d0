/* The linear filter's roll over the window, for one run. linear_roll.py does the same with NumPy.
 *
 * A covariance is held as an upper triangular U with P = U'U, and is changed only by orthogonal maps: Givens
 * rotations take in one output at a time, and Householder reflections add the process noise.
 *
 * Each U has a stamp. The gains of an update are kept with the stamp of its prior and its list of outputs, and
 * are used again while those recur. A result that equals the one before it to rounding keeps its stamp, and
 * so a filter that has settled does no more work on covariances.
 */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define LANES 4           /* rows are padded with zeros to a multiple of this */
#define SETTLED 1e-13     /* the relative change below which a root counts as the same */
#define NEGLIGIBLE 1e-280 /* a variance so small that its digits are about to underflow */
#define MOST_SIZE (1 << 20)
#define LAST_STEP ((int64_t)1 << 60)
#define CAPSULE "hopsight.filters.kernel.Filter"

typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define AT(pointer) (*(Vector *)(pointer))
typedef Py_ssize_t Size;

typedef struct {
    int64_t stamp; /* 0 for none */
    double *U;
} Root;

typedef struct {
    double *x;
    Root root;
} Belief;

typedef struct {
    int64_t prior; /* the stamp of the root that it is for */
    Size count;
    int64_t *outputs;
    double *whitened, *gains; /* a row for each of those outputs */
    double *lower;            /* the Cholesky factor of their noise, in the form of Filter.R */
    double *bounds;           /* of their innovations, at the gate */
    Root corrected, next;
    int overflows;
} Update;

typedef struct {
    int64_t stamp;
    double *values;
} Deviations;

typedef struct {
    Size n, stride, m, p, band, own_outputs, slots, period, ages, more_rows;
    int filters;
    double gate, ceiling;
    double *At, *Bt, *noise, *C, *own;
    double *R; /* R[i][d] is the covariance of outputs i and i - d */
    int64_t *columns, *sources, *present;
    int64_t first_step, stamps;
    Belief *priors; /* of each recent step, in a ring, and then the newest filtered estimate */
    Update *updates;
    Deviations predicted, filtered;
    double *x, *y, *f, *scales, *keep, *mix, *column, *dots, *W, *T;
    char *memory;
} Filter;

typedef struct {
    const double *values, *inputs;
    const int64_t *arrived;
    Size width, sources;
    int64_t origin, reach;
} Window;

/* Covariances */

INLINE double dot(const double *a, const double *b, Size stride) {
    Vector sum = {0};
    for (Size c = 0; c < stride; c += LANES) sum += AT(a + c) * AT(b + c);
    return (sum[0] + sum[1]) + (sum[2] + sum[3]);
}

INLINE void add_multiple(double *to, double factor, const double *row, Size stride) {
    for (Size c = 0; c < stride; c += LANES) AT(to + c) += factor * AT(row + c);
}

/* Sets f to U h, and returns how many of its first entries may be other than zero. */
INLINE Size project(const Filter *k, const double *U, const double *h, double *f) {
    Size used = 0;
    for (Size c = 0; c < k->stride; c += LANES) AT(f + c) = (Vector){0};
    for (Size i = 0; i < k->n; i++) {
        if (h[i] == 0) continue;
        used = i + 1;
        for (Size j = 0; j <= i; j++) f[j] += U[j * k->stride + i] * h[i];
    }
    return used;
}

/* Takes in one output h with unit noise. */
INLINE void correct(Filter *k, double *U, const double *h, double *gain) {
    const Size stride = k->stride, used = project(k, U, h, k->f);
    double *restrict f = k->f, *restrict scales = k->scales, *restrict keep = k->keep, *restrict mix = k->mix;
    double variance = 1;
    for (Size j = used - 1; j >= 0; j--) {
        keep[j] = variance;
        scales[j] = variance += f[j] * f[j];
    }
    for (Size j = 0; j < used; j++) scales[j] = 1 / sqrt(scales[j]);
    scales[used] = 1;
    for (Size j = 0; j < used; j++) {
        const double both = scales[j] * scales[j + 1];
        keep[j] *= both;
        mix[j] = f[j] * both;
    }
    for (Size c = 0; c < stride; c += LANES) {
        Vector sum = {0};
        for (Size j = (c + LANES < used ? c + LANES : used) - 1; j >= 0; j--) {
            const Vector row = AT(U + j * stride + c);
            AT(U + j * stride + c) = keep[j] * row - mix[j] * sum;
            sum += f[j] * row;
        }
        AT(gain + c) = sum * (1 / variance);
    }
}

/* The sum of factors[r] times rows[r], for r from `first` to n, in one group of columns. */
INLINE void combine(double *to, const double *factors, const double *rows, Size first, Size n, Size stride) {
    Vector even = {0}, odd = {0};
    Size r = first;
    for (; r + 1 < n; r += 2) {
        even += factors[r] * AT(rows + r * stride);
        odd += factors[r + 1] * AT(rows + (r + 1) * stride);
    }
    if (r < n) even += factors[r] * AT(rows + r * stride);
    AT(to) = even + odd;
}

/* Sets T to the triangle of the QR factorisation of [T; W], where W has so many rows. */
INLINE void absorb(Filter *k, double *T, Size rows) {
    const Size n = k->n, stride = k->stride;
    double *W = k->W, *column = k->column, *dots = k->dots;
    for (Size j = 0; j < n; j++) {
        const Size first = j - j % LANES;
        double *row = T + j * stride;
        for (Size r = 0; r < rows; r++) column[r] = W[r * stride + j];
        for (Size c = first; c < stride; c += LANES) combine(dots + c, column, W + c, 0, rows, stride);
        if (dots[j] < NEGLIGIBLE) continue;
        const double pivot = row[j], norm = sqrt(pivot * pivot + dots[j]);
        const double over_norm = 1 / norm, over_sum = 1 / (pivot + norm);
        for (Size c = first; c < stride; c += LANES) {
            const Vector reflected = (pivot * AT(row + c) + AT(dots + c)) * over_norm;
            const Vector step = (AT(row + c) + reflected) * over_sum;
            AT(row + c) = reflected;
            for (Size r = 0; r < rows; r++) AT(W + r * stride + c) -= column[r] * step;
        }
        for (Size c = first; c < j; c++) row[c] = 0;
    }
}

/* Sets T to the root of A P A' + Q. */
INLINE void predict(Filter *k, const double *U, double *T) {
    const Size n = k->n, stride = k->stride;
    for (Size j = 0; j < n; j++)
        for (Size c = 0; c < stride; c += LANES)
            combine(k->W + j * stride + c, U + j * stride, k->At + c, j, n, stride);
    memcpy(T, k->noise, sizeof(double) * n * stride);
    absorb(k, T, n);
}

INLINE void column_norms(const Filter *k, const double *U, double *norms) {
    for (Size c = 0; c < k->stride; c += LANES) {
        Vector sum = {0};
        for (Size j = 0; j < k->n; j++) sum += AT(U + j * k->stride + c) * AT(U + j * k->stride + c);
        AT(k->dots + c) = sum;
    }
    for (Size i = 0; i < k->n; i++) norms[i] = sqrt(k->dots[i]);
}

INLINE int are_alike(Filter *k, const double *U, const double *V) {
    column_norms(k, U, k->scales);
    for (Size j = 0; j < k->n; j++)
        for (Size i = j; i < k->n; i++)
            if (!(fabs(U[j * k->stride + i] - V[j * k->stride + i]) <= SETTLED * k->scales[i])) return 0;
    return 1;
}

/* Makes the a-th output of an update independent of those before it, and gives it unit noise. */
INLINE void whiten(const Filter *k, Update *update, Size a) {
    const Size band = k->band, stride = k->stride;
    const int64_t output = update->outputs[a];
    double *lower = update->lower + a * band, *h = update->whitened + a * stride;
    double left = k->R[output * band];
    memcpy(h, k->C + output * stride, sizeof(double) * stride);
    for (Size d = band - 1; d > 0; d--) {
        lower[d] = 0;
        if (d > a || output - update->outputs[a - d] >= band) continue;
        const double *earlier = update->lower + (a - d) * band;
        double shared = k->R[output * band + output - update->outputs[a - d]];
        for (Size e = d + 1; e < band; e++) shared -= lower[e] * earlier[e - d];
        lower[d] = shared * earlier[0];
        left -= lower[d] * lower[d];
        if (lower[d] != 0) add_multiple(h, -lower[d], update->whitened + (a - d) * stride, stride);
    }
    lower[0] = 1 / sqrt(left); /* the diagonal is kept inverted */
    for (Size c = 0; c < stride; c += LANES) AT(h + c) *= lower[0];
}

INLINE void work_out(Filter *k, Update *update, const Root *prior, int may_settle) {
    const Size stride = k->stride, size = k->n * stride;
    memcpy(update->corrected.U, prior->U, sizeof(double) * size);
    for (Size a = 0; a < update->count; a++) {
        const int64_t output = update->outputs[a];
        if (k->gate > 0) {
            project(k, prior->U, k->C + output * stride, k->f);
            update->bounds[a] = k->gate * sqrt(dot(k->f, k->f, stride) + k->R[output * k->band]);
        }
        whiten(k, update, a);
        correct(k, update->corrected.U, update->whitened + a * stride, update->gains + a * stride);
    }
    update->prior = prior->stamp;
    update->corrected.stamp = ++k->stamps;
    predict(k, update->corrected.U, k->T);
    if (may_settle && update->next.stamp && are_alike(k, k->T, update->next.U)) return;
    memcpy(update->next.U, k->T, sizeof(double) * size);
    update->next.stamp = ++k->stamps;
    update->overflows = 0;
    if (isfinite(k->ceiling))
        for (Size i = 0; i < size; i++) update->overflows |= fabs(k->T[i]) > k->ceiling;
}

/* Steps */

INLINE Belief *belief_of(const Filter *k, int64_t step) { return k->priors + (step < 0 ? k->slots : step % k->slots); }

INLINE void copy_root(const Filter *k, Root *to, const Root *from) {
    if (to->stamp != from->stamp) memcpy(to->U, from->U, sizeof(double) * k->n * k->stride);
    to->stamp = from->stamp;
}

/* Lists the outputs of step `taken` that came from step `since` to `step`, with their values in y. */
INLINE Size gather(Filter *k, const Window *window, int64_t taken, int64_t since, int64_t step) {
    const double *values = window->values + (taken - window->origin) * window->width;
    const int64_t *arrived = window->arrived + (taken - window->origin) * window->sources;
    Size count = 0;
    for (Size i = 0; i < k->p; i++) {
        const int64_t came = arrived[k->sources[i]];
        const double value = values[k->columns[i]];
        k->present[count] = i;
        k->y[count] = value;
        count += (came >= since) & (came <= step) & (value == value);
    }
    return count;
}

/* From the prior of `taken` to the next, as seen in `step`. Returns 0 at the gate or at the ceiling. */
INLINE int advance(Filter *k, const Window *window, int64_t taken, int64_t step, int may_settle) {
    const Size stride = k->stride, count = gather(k, window, taken, 0, step);
    const Belief *prior = belief_of(k, taken);
    Belief *next = belief_of(k, taken + 1);
    Update *update = k->updates + taken % k->period * k->ages + (step - taken < k->ages ? step - taken : k->ages - 1);
    const int same_outputs = count == update->count && !memcmp(k->present, update->outputs, 8 * count);
    if (!same_outputs || update->prior != prior->root.stamp) {
        update->count = count;
        memcpy(update->outputs, k->present, 8 * count);
        work_out(k, update, &prior->root, may_settle && same_outputs);
    }
    if (update->overflows) return 0;
    double *x = k->x, *y = k->y;
    for (Size a = 0; k->gate > 0 && a < count; a++)
        if (!(fabs(y[a] - dot(k->C + update->outputs[a] * stride, prior->x, stride)) <= update->bounds[a])) return 0;
    memcpy(x, prior->x, sizeof(double) * stride);
    for (Size a = 0; a < count; a++) {
        const double *lower = update->lower + a * k->band;
        for (Size d = 1; d < k->band && d <= a; d++) y[a] -= lower[d] * y[a - d];
        y[a] *= lower[0];
        add_multiple(x, y[a] - dot(update->whitened + a * stride, x, stride), update->gains + a * stride, stride);
    }
    if (taken == step && k->filters) {
        Belief *filtered = belief_of(k, -1);
        memcpy(filtered->x, x, sizeof(double) * stride);
        copy_root(k, &filtered->root, &update->corrected);
    }
    for (Size c = 0; c < stride; c += LANES) combine(next->x + c, x, k->At + c, 0, k->n, stride);
    const double *u = window->inputs + (taken - window->origin) * k->m;
    for (Size i = 0; i < k->m; i++) add_multiple(next->x, u[i], k->Bt + i * stride, stride);
    copy_root(k, &next->root, &update->next);
    return 1;
}

/* Writes an estimate, and then the standard deviations of the states and of so many own outputs. */
INLINE void describe(Filter *k, const Belief *belief, Deviations *known, Size outputs, double *to) {
    if (known->stamp != belief->root.stamp) {
        known->stamp = belief->root.stamp;
        column_norms(k, belief->root.U, known->values);
        for (Size i = 0; i < outputs; i++) {
            project(k, belief->root.U, k->own + i * k->stride, k->f);
            known->values[k->n + i] = sqrt(dot(k->f, k->f, k->stride));
        }
    }
    memcpy(to, belief->x, sizeof(double) * k->n);
    memcpy(to + k->n, known->values, sizeof(double) * (k->n + outputs));
}

typedef struct {
    int64_t since, step, stop; /* in `step`, what came from `since` on is new */
    int64_t resume;            /* the update with which `step` goes on, or -1 at its start */
    double *rows;              /* or NULL */
    Size row_width;
    int only_describes; /* writes one row, with the prior of `step` and the newest filtered estimate */
} Job;

/* Returns 0 with `step` and `resume` at an update that it leaves to the caller. */
INLINE int roll_inline(Filter *k, const Window *window, Job *job) {
    if (job->only_describes) {
        describe(k, belief_of(k, job->step), &k->predicted, k->own_outputs, job->rows);
        describe(k, belief_of(k, -1), &k->filtered, 0, job->rows + 2 * k->n + k->own_outputs);
        return 1;
    }
    for (; job->step < job->stop; job->since = ++job->step, job->resume = -1) {
        const int64_t step = job->step;
        int64_t taken = job->resume, stale = -1;
        if (taken < 0) {
            if (job->rows) describe(k, belief_of(k, step), &k->predicted, k->own_outputs, job->rows);
            taken = job->since - window->reach;
            if (taken < k->first_step) taken = k->first_step;
            if (taken < window->origin) taken = window->origin;
            while (taken < job->since && !gather(k, window, taken, job->since, step)) taken++;
            stale = taken;
        }
        for (; taken <= step; taken++) {
            if (advance(k, window, taken, step, taken == stale)) continue;
            job->resume = taken;
            return 0;
        }
        if (!job->rows) continue;
        if (k->filters) describe(k, belief_of(k, -1), &k->filtered, 0, job->rows + 2 * k->n + k->own_outputs);
        job->rows += job->row_width;
    }
    return 1;
}

#ifdef __x86_64__
__attribute__((target("avx2,fma"))) static int roll_with_avx2(Filter *k, const Window *window, Job *job) {
    return roll_inline(k, window, job);
}
#endif

static int roll_steps(Filter *k, const Window *window, Job *job) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return roll_with_avx2(k, window, job);
#endif
    return roll_inline(k, window, job);
}

#include "module.h"
