/* An American under Heston's model, on a grid that shares no choice with jaxtree's.
 *
 * The nodes are spots that stand still, crowded at the strike. The steps are Hundsdorfer and
 * Verwer's, and a dividend is an interpolation. Arrays are [spot][variance], and a stencil holds
 * the weights of the node below, the node itself and the node above. */
#include <stdlib.h>
#include <string.h>

typedef struct { int ns, nv; const double *s, *v, *s1, *s2, *v1, *across; double rate, growth, mixed; } Grid;
#define THETA 0.7886751345948129

/* The terms in spot, in variance, and all of them. */
static void apply(const Grid *g, const double *u, double *restrict by_s, double *restrict by_v, double *restrict all) {
    int n = g->nv;
    double slope[n + 2];
    slope[0] = slope[n + 1] = 0;
    for (int i = 0; i < g->ns; i++) {
        const double *here = u + i * n, *below = i ? here - n : here, *above = i < g->ns - 1 ? here + n : here;
        const double *a = g->s1 + 3 * i, *b = g->s2 + 3 * i, *c = g->across, *d = g->v1;
        for (int j = 0; j < n; j++) slope[j + 1] = a[0] * below[j] + a[1] * here[j] + a[2] * above[j];
        for (int j = 0; j < n; j++) {
            double bend = b[0] * below[j] + b[1] * here[j] + b[2] * above[j];
            double x = g->v[j] / 2 * bend + g->growth * slope[j + 1] - g->rate * here[j];
            double y = c[j] * here[j - 1] + c[n + j] * here[j] + c[2 * n + j] * here[j + 1];
            double twist = d[j] * slope[j] + d[n + j] * slope[j + 1] + d[2 * n + j] * slope[j + 2];
            by_s[i * n + j] = x, by_v[i * n + j] = y, all[i * n + j] = x + y + g->mixed * g->v[j] * twist;
        }
    }
}

/* In place: the two implicit corrections, from the terms that were taken explicitly. */
static void correct(const Grid *g, double h, double *restrict y, const double *by_s, const double *by_v, double *restrict up) {
    int n = g->nv;
    for (int i = 0; i < g->ns; i++) {
        const double *a = g->s1 + 3 * i, *b = g->s2 + 3 * i;
#pragma GCC ivdep
        for (int j = 0, k = i * n; j < n; j++, k++) {
            double half = g->v[j] / 2, low = h * (half * b[0] + g->growth * a[0]);
            double pivot = 1 / (1 - h * (half * b[1] + g->growth * a[1] - g->rate) - low * up[k - n]);
            up[k] = h * (half * b[2] + g->growth * a[2]) * pivot;
            y[k] = (y[k] - h * by_s[k] + low * y[k - n]) * pivot;
        }
    }
    for (int i = g->ns - 2; i >= 0; i--)
#pragma GCC ivdep
        for (int k = i * n; k < (i + 1) * n; k++) y[k] += up[k] * y[k + n];
    const double *c = g->across;
    double pivot[n], rise[n];
    for (int j = 0; j < n; j++) {
        pivot[j] = 1 / (1 - h * c[n + j] - (j ? h * c[j] * rise[j - 1] : 0));
        rise[j] = h * c[2 * n + j] * pivot[j];
    }
    for (int first = 0; first < g->ns; first += 8) {
        int end = (first + 8 < g->ns ? first + 8 : g->ns) * n;
        for (int j = 0; j < n; j++)
            for (int k = first * n + j; k < end; k += n) y[k] = (y[k] - h * by_v[k] + h * c[j] * y[k - 1]) * pivot[j];
        for (int j = n - 2; j >= 0; j--)
            for (int k = first * n + j; k < end; k += n) y[k] += rise[j] * y[k + 1];
    }
}

/* Steps back from `values`, never below `floor`, which has a number for each spot. */
void walk(const Grid *g, double *values, const double *floor, const double *lengths, int steps) {
    int n = g->nv, size = g->ns * n, room = size + 2 * n;
    double *memory = calloc(9 * room, sizeof(double)), *u = memory + n, *y = u + room, *start = y + room;
    double *by_s = start + room, *by_v = by_s + room, *all = by_v + room, *push = all + room, *up = push + room;
    memcpy(u, values, size * sizeof(double));
    for (int step = 0; step < steps; step++) {
        double dt = lengths[step];
        apply(g, u, by_s, by_v, all);
        for (int k = 0; k < size; k++) y[k] = u[k] + dt * (all[k] + push[k]), start[k] = y[k] - dt / 2 * all[k];
        correct(g, THETA * dt, y, by_s, by_v, up);
        apply(g, y, by_s, by_v, all);
        for (int k = 0; k < size; k++) y[k] = start[k] + dt / 2 * all[k];
        correct(g, THETA * dt, y, by_s, by_v, up);
        for (int i = 0; i < g->ns; i++)
            for (int k = i * n; k < (i + 1) * n; k++) {
                double held = y[k] - dt * push[k];
                u[k] = held > floor[i] ? held : floor[i], push[k] = (u[k] - held) / dt;
            }
    }
    memcpy(values, u, size * sizeof(double));
    free(memory);
}
