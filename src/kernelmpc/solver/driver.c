/* The loops of the quick method. stages.py generates the sizes and the functions of one stage. */

enum { WARM, COLD }; /* how a solve starts */

#define LEAST_MU 1e-13
/* Newton's method leaves an error of the order of its last step squared. */
#define FINAL_STEP 1e-4

/* These affect only the number of iterations. */
#define JAMMED_STEP 0.05 /* a step this short is jammed */
#define MOST_STUCK 6     /* after about so many of them, a lane is given up */
#define LONGEST_STEP 1.0 /* in scales; a longer one also keeps the Hessian Gauss-Newton's */

typedef struct {
  vec sum;   /* of the products s z */
  vec error; /* at most 1 once every pair is complementary */
} Products;

INLINE void measure(Products *products, vec s, vec z) {
  products->sum += s * z;
  products->error = larger(smaller(smaller(s, z) * 1e9, s * z * 1e12), products->error);
}

INLINE void move(vec *w, const vec *d, int size, int pairs, mask lanes, vec primal, vec dual,
                 Products *products) {
  for (int i = 0; i < size; i++) w[i] = pick(lanes, w[i] + primal * d[i], w[i]);
  for (int i = size; i < size + pairs; i++) {
    w[i] = pick(lanes, w[i] + primal * d[i], w[i]);
    w[i + pairs] = pick(lanes, w[i + pairs] + dual * d[i + pairs], w[i + pairs]);
    measure(products, w[i], w[i + pairs]);
  }
}

INLINE void adopt(vec *w, const vec *fresh, int size, int pairs, mask lanes, Products *products) {
  blend(w, fresh, size + 2 * pairs, lanes);
  for (int i = size; i < size + pairs; i++) measure(products, w[i], w[i + pairs]);
}

/* Move the iterate `ahead` stages on, and off the boundary by delta. Returns the sum of s z. */
static vec recentre(vec *w, const vec *p, mask lanes, vec delta, double price, int ahead) {
  vec settings[SETTINGS] = {[DELTA] = delta, [PRICE] = splat(price)}, fresh[STAGE + 2 * LAST_PAIRS];
  Products products = {splat(0), splat(0)};
  for (int k = 0; k < HORIZON; k++) {
    settings[ON] = splat(k > 0);
    centre(w + (k + ahead) * STAGE, settings, P(k), fresh);
    adopt(w + k * STAGE, fresh, NV, PAIRS, lanes, &products);
    if (ahead && k == HORIZON - 2) {
      vec *end = w + (HORIZON - 1) * STAGE;
      for (int i = 0; i < NX; i++) end[i] = LAST(w)[i];
      extend(end, end + NX, P(HORIZON - 1), fresh, LAST(w));
      for (int i = 0; i < NU; i++) end[NX + i] = fresh[i];
      ahead = 0;
    }
  }
  centre_last(LAST(w), settings, P(HORIZON), fresh);
  adopt(LAST(w), fresh, NX, LAST_PAIRS, lanes, &products);
  return products.sum;
}

/* The Newton step d. Returns the lanes whose reduced Hessian is positive definite. */
static __attribute__((noinline)) mask newton(const vec *w, const vec *p, vec *settings, vec *cache,
                                             vec *d, vec *worst) {
  vec carry[CARRY], dx[NX] = {0}, maxima[3] = {0};
  settings[ON] = splat(1);
  backward_last(LAST(w), settings, P(HORIZON), carry);
  for (int k = HORIZON - 1; k >= 0; k--) {
    settings[ON] = splat(k > 0);
    backward(w + k * STAGE, w + (k + 1) * STAGE, carry, settings, P(k), carry,
             cache + k * CACHE);
  }
  for (int k = 0; k < HORIZON; k++) {
    settings[ON] = splat(k > 0);
    forward(w + k * STAGE, cache + k * CACHE, dx, maxima, settings, P(k), d + k * STAGE, maxima,
            dx);
  }
  forward_last(LAST(w), dx, maxima, settings, P(HORIZON), LAST(d), maxima);
  for (int i = 0; i < 3; i++) worst[i] = maxima[i];
  /* A NaN or an infinity anywhere reaches the first input or the last state. */
  vec probe = splat(0);
  for (int i = 0; i < NX; i++) probe += dx[i];
  for (int i = 0; i < NU; i++) probe += d[NX + i];
  return (mask)(carry[CARRY - 1] > 0) & (mask)(probe - probe == 0);
}

INLINE int how_many(mask lanes) {
  int64_t some = 0;
  EACH_LANE some -= lanes[l];
  return some;
}

/* Iterate until at most `few` lanes are still `busy`. Returns those that have converged. */
static __attribute__((noinline)) mask iterate(vec *w, const vec *p, mask *busy, vec *notes, int few,
                                              vec *work, int64_t *counts) {
  vec *d = work, settings[SETTINGS] = {[EXACT] = notes[HESSIAN], [DAMPING] = notes[DAMPED]};
  vec sum = notes[SUM], delta = notes[OFFSET], wait = notes[WAIT], stuck = notes[STUCK], worst[3];
  mask active = *busy, converged = {0};
  while (how_many(active) > few) {
    count(counts, active);
    vec mean = sum / ALL_PAIRS;
    vec mu = mean * smaller(0.1 * v_sqrt(mean), splat(0.1));
    settings[MU] = larger(mu, splat(LEAST_MU));
    mask take = active & newton(w, p, settings, work + ITERATE, d, worst);

    vec share = larger(splat(0.99), 1 - larger(mean, splat(1e-9)));
    vec primal = smaller(share / worst[PRIMAL_RATIO], splat(1));
    vec dual = smaller(share / worst[DUAL_RATIO], splat(1));
    /* A warm start hugs the boundary. If the active set changes it must back off first. */
    mask jammed = take & (mask)(smaller(primal, dual) < JAMMED_STEP) & (mask)(delta < JAMMED_DELTA);
    primal = smaller(LONGEST_STEP / worst[STEP], primal);
    Products products = {splat(0), splat(0)};
    for (int k = 0; k < HORIZON; k++)
      move(w + k * STAGE, d + k * STAGE, NV, PAIRS, take, primal, dual, &products);
    move(LAST(w), LAST(d), NX, LAST_PAIRS, take, primal, dual, &products);
    sum = products.sum;

    mask true_hessian = (mask)(settings[EXACT] == 1) & (mask)(settings[DAMPING] == 0);
    mask done = take & true_hessian & (mask)(worst[STEP] < FINAL_STEP) &
                (mask)(smaller(primal, dual) > 0.999) & (mask)(products.error <= 1) &
                (mask)(sum - sum == 0);
    converged |= done;
    active &= ~done;
    if (any(jammed)) {
      delta = pick(jammed, splat(JAMMED_DELTA), delta);
      sum = pick(jammed, recentre(w, p, jammed, delta, 1, 0), sum);
    }

    /* Without positive curvature, drop that of the constraints, and then add damping. */
    vec damped = pick((mask)(settings[EXACT] == 0), larger(10 * settings[DAMPING], splat(1e-3)),
                      settings[DAMPING]);
    vec eased = pick((mask)(settings[DAMPING] > 1e-4), 0.2 * settings[DAMPING], splat(0));
    settings[DAMPING] = pick(take, eased, damped);
    wait = pick(take, wait - 1, splat(2));
    settings[EXACT] = truth(take & (mask)(wait <= 0) &
                            ((mask)(settings[EXACT] == 1) | (mask)(worst[STEP] < LONGEST_STEP)));
    /* Steps that stay short will not get there, and the careful method will. */
    stuck = pick(take & (mask)(primal > JAMMED_STEP), 0.5 * stuck, stuck + 1);
    notes[LEFT] -= 1;
    active &= (mask)(stuck < MOST_STUCK) & (mask)(notes[LEFT] > 0);
  }
  notes[SUM] = sum, notes[OFFSET] = delta, notes[WAIT] = wait, notes[STUCK] = stuck;
  notes[HESSIAN] = settings[EXACT], notes[DAMPED] = settings[DAMPING];
  *busy = active;
  return converged;
}

const Quick quick_method = {recentre, newton, iterate};

int64_t iterate_size(void) { return ITERATE; }
int64_t work_size(void) { return 3 * ITERATE + HORIZON * CACHE; }

/* Slow lanes leave their blocks for this one, so that the others need not wait for them. */
typedef struct {
  vec *w, p[DEPTH * NP + 1], notes[NOTES];
  mask busy;
  int64_t rows[LANES];
} Pool;

INLINE void copy_lane(vec *to, int slot, const vec *from, int lane, int size) {
  for (int i = 0; i < size; i++) to[i][slot] = from[i][lane];
}

/* Iterate until at most `few` lanes of the pool are busy, and send the converged ones home. */
static void drain(Pool *pool, int few, vec *memory, vec *work, double *u, int64_t *counts) {
  mask converged = iterate(pool->w, pool->p, &pool->busy, pool->notes, few, work, counts);
  EACH_LANE if (converged[l]) {
    int64_t row = pool->rows[l];
    copy_lane(memory + row / LANES * ITERATE, row % LANES, pool->w, l, ITERATE);
    for (int i = 0; i < NU; i++) u[row * NU + i] = pool->w[NX + i][l];
  }
}

/* Solve `rows` problems, whose iterates lie in `memory` in blocks of LANES.
 *
 * WARM shifts the last solution; COLD starts from the plan in memory, with no multipliers.
 * u is NaN where `wanted` is 0 or the solver did not converge, and the plan is then the one that
 * it started from. counts gains the iterations that lanes needed, and those that they took part
 * in. */
void solve(int64_t rows, int64_t mode, const uint8_t *wanted, const double *x, const double *params,
           vec *memory, vec *work, double *u, int64_t *counts) {
  Pool pool = {SAVED(work) + ITERATE};
  for (int64_t first = 0; first < rows; first += LANES) {
    vec *w = memory + first / LANES * ITERATE, p[DEPTH * NP + 1], state[NX], mismatch = splat(0);
    mask active = load(first, rows, wanted, x, params, state, p);
    int ahead = mode == WARM && HORIZON > 1;
    for (int i = 0; i < NX; i++) {
      mismatch = larger(v_fabs(state[i] - w[ahead * STAGE + i]), mismatch);
      w[ahead * STAGE + i] = state[i];
    }
    vec delta = smaller(larger(0.03 * mismatch, splat(LEAST_DELTA)), splat(0.01));
    if (mode == COLD) delta = splat(COLD_DELTA);
    vec sum = recentre(w, p, active, delta, 1, ahead), notes[NOTES];
    first_notes(notes, sum, delta, mode == WARM, MAX_ITERATIONS);
    copy_plan(SAVED(work), w, ~(mask){0});
    mask busy = active, converged = iterate(w, p, &busy, notes, LANES / 2, work, counts);
    store(first, rows, w, converged, u);

    drain(&pool, LANES - how_many(busy), memory, work, u, counts);
    int slot = 0;
    EACH_LANE if (busy[l]) {
      while (pool.busy[slot]) slot++;
      copy_lane(pool.w, slot, w, l, ITERATE);
      copy_lane(pool.p, slot, p, l, DEPTH * NP);
      copy_lane(pool.notes, slot, notes, l, NOTES);
      pool.busy[slot] = -1, pool.rows[slot] = first + l;
    }
    if (any(active & ~converged)) copy_plan(w, SAVED(work), active & ~converged);
  }
  drain(&pool, 0, memory, work, u, counts);
}
