// TinyMPC for driver.c, with a cache that rivals.py has formed ahead, as its code generator does.
// It works on the scaled distance from the target, and takes a fixed number of iterations.
#include "admm.hpp"

static TinySolution solution;
static TinySettings settings;
static TinyCache cache;
static TinyWorkspace work;
static TinySolver solver = {&solution, &settings, &cache, &work};
static tinyMatrix error, x_target, u_target, u_scale, x_bounds, u_bounds;
static int nz, shifted;

static tinyMatrix take(const float *&data, int rows, int columns) {
    data += rows * columns;
    return Map<const tinyMatrix>(data - rows * columns, columns, rows).transpose();
}

extern "C" void setup(const float *data) {
    const int nx = work.nx = data[0], nu = work.nu = data[1], n = work.N = data[2];
    nz = data[3], shifted = data[4], settings.max_iter = data[5], cache.rho = data[6], data += 7;
    settings.check_termination = settings.max_iter + 1;
    settings.en_state_bound = settings.en_input_bound = 1;
    work.Adyn = take(data, nx, nx), work.Bdyn = take(data, nx, nu);
    cache.Kinf = take(data, nu, nx), cache.Pinf = take(data, nx, nx);
    cache.Quu_inv = take(data, nu, nu), cache.AmBKt = take(data, nx, nx);
    error = take(data, nx, nz), x_target = take(data, nx, nz), u_target = take(data, nu, nz);
    u_scale = take(data, nu, 1), x_bounds = take(data, nx, 2), u_bounds = take(data, nu, 2);
    // These multiply only the references, which are 0.
    work.Q.setZero(nx), work.R.setZero(nu), work.Xref.setZero(nx, n), work.Uref.setZero(nu, n - 1);
}

extern "C" void begin(const float *z) {
    const int nx = work.nx, nu = work.nu, n = work.N;
    const Map<const tinyVector> at(z, nz);
    for (tinyMatrix *m : {&work.x, &work.q, &work.p, &work.v, &work.vnew, &work.g}) m->setZero(nx, n);
    for (tinyMatrix *m : {&work.u, &work.r, &work.d, &work.z, &work.znew, &work.y}) m->setZero(nu, n - 1);
    const tinyVector x = x_target.lazyProduct(at), u = u_target.lazyProduct(at);
    work.x_min = (x_bounds.col(0) - x).replicate(1, n), work.x_max = (x_bounds.col(1) - x).replicate(1, n);
    work.x_min.col(0).setConstant(-1e30f), work.x_max.col(0).setConstant(1e30f);
    work.u_min = (u_bounds.col(0) - u).replicate(1, n - 1), work.u_max = (u_bounds.col(1) - u).replicate(1, n - 1);
}

extern "C" void control(const float *z, float *u) {
    const Map<const tinyVector> at(z, nz);
    if (shifted)
        for (tinyMatrix *m : {&work.d, &work.g, &work.y})
            std::copy(m->data() + m->rows(), m->data() + m->size(), m->data());
    work.x.col(0) = error.lazyProduct(at);
    solve(&solver);
    for (int i = 0; i < work.nu; i++) u[i] = u_scale(i) * (solution.u(i, 0) + u_target.row(i).dot(at));
}
