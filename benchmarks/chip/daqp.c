/* DAQP for driver.c, on a least-distance problem that rivals.py has formed ahead:
 * min |v|^2 with lower + shift z <= rows v <= upper + shift z. The first rows are the inputs. */
#include <stdlib.h>

#include "api.h"
#include "auxiliary.h"

enum { COLD, KEPT, SHIFTED };
static DAQPWorkspace space, *const work = &space;
static const float *lower, *upper, *shift, *unconstrained, *lengths;
static int nz, nu, bounded, warm;

void setup(const float *data) {
    const int n = data[0], m = data[1];
    nz = data[2], nu = data[3], bounded = data[4], warm = data[5];
    allocate_daqp_settings(work);
    allocate_daqp_workspace(work, n, 0);
    /* The defaults are made for doubles. */
    work->settings->primal_tol = data[6];
    work->settings->dual_tol = work->settings->progress_tol = 1e-6f;
    work->m = m, work->ms = n;
    work->Rinv = (float *)data + 7;
    work->M = work->Rinv + n * (n + 1) / 2;
    lower = work->M + (m - n) * n, upper = lower + m, shift = upper + m;
    unconstrained = shift + m * nz, lengths = unconstrained + nu * nz;
    work->dlower = malloc(m * sizeof(float)), work->dupper = malloc(m * sizeof(float));
    work->Mu = m > n ? malloc((m - n) * sizeof(float)) : NULL;
    work->sense = calloc(m, sizeof(int));
}

void begin(const float *z) {
    (void)z;
    daqp_deactivate_constraints(work);
    reset_daqp_workspace(work);
}

static void move_up(int first, int end, int by) {
    for (int i = first; i < end; i++) work->sense[i] = i + by < end ? work->sense[i + by] : 0;
}

void control(const float *z, float *u) {
    int binds = 0;
    for (int i = 0; i < work->m; i++) {
        float moved = 0;
        for (int j = 0; j < nz; j++) moved += shift[i * nz + j] * z[j];
        work->dlower[i] = lower[i] + moved, work->dupper[i] = upper[i] + moved;
        binds |= work->dlower[i] > 0 || work->dupper[i] < 0;
    }
    for (int i = 0; i < nu; i++) {
        u[i] = 0;
        for (int j = 0; j < nz; j++) u[i] += unconstrained[i * nz + j] * z[j];
    }
    /* Where the unconstrained minimum keeps every bound, there is nothing to solve. */
    if (!binds) {
        begin(z);
        return;
    }
    work->reuse_ind = 0;
    if (warm == COLD) begin(z);
    if (warm == SHIFTED) {
        move_up(0, work->ms, nu), move_up(work->ms, work->m, bounded);
        reset_daqp_workspace(work);
        daqp_activate_constraints(work);
    }
    const int status = daqp_ldp(work);
    const float *row = work->Rinv;
    for (int i = 0; i < nu; row += work->n - i, i++) {
        float value = 0;
        for (int j = i; j < work->n; j++) value += row[j - i] * work->u[j];
        value = value < work->dlower[i] ? work->dlower[i] : value;
        u[i] += lengths[i] * (value > work->dupper[i] ? work->dupper[i] : value);
    }
    if (status < 0) begin(z);
}
