/* One iteration of the interior-point method. solver_stages.py generates the code of each stage. */

#define LEAST_MU 1e-13
#define FINAL_STEP 1e-4 /* Newton's method leaves an error of the order of its square */

/* Phase one frees the first state, and prices its distance from the start in place of the cost.
 * That problem always has a solution within the constraints, however unstable the plant is. */
#define DISTANCE_PRICE 3e3
#define COST_WEIGHT 1e-9 /* what is left of the cost. Soft bounds need a price above 0 */
#define NEAR 20          /* a price below this shows no infeasibility */

/* These affect only the number of iterations, and were chosen to lower it over the examples. */
#define MAX_ITERATIONS 40
#define POLISHING 8       /* the same, from a plan that is nearly optimal */
#define COLD_DELTA 0.3    /* how far from the boundary a cold start begins */
#define LEAST_DELTA 1e-5  /* the same for a warm start at the predicted state */
#define JAMMED_DELTA 1e-3 /* and after a step that was very short */
#define JAMMED_STEP 0.05  /* a step this short is jammed */
#define FAIR_STEP 0.3     /* and one this long is of use */
#define MOST_STUCK 6      /* after about so many jammed steps, a lane is given up */
#define LONGEST_STEP 1.0  /* in scales; a longer one also keeps the Hessian Gauss-Newton's */
#define PROXIMAL 10       /* the damping of phase one, in units of mu */

typedef struct {
  vec sum;   /* of the products s z */
  vec error; /* at most 1 once every pair is complementary */
} Products;

INLINE void measure(Products *products, vec s, vec z) {
  products->sum += s * z;
  products->error = larger(smaller(smaller(s, z) * 1e8, s * z * 1e12), products->error);
}

INLINE void move(vec *w, const vec *d, int size, int pairs, mask lanes, vec primal, vec dual,
                 Products *products) {
  for (int i = 0; i < size; i++) w[i] = pick(lanes, w[i] + primal * d[i], w[i]);
  for (int i = size; i < size + pairs; i++) {
    w[i] = pick(lanes, w[i] + primal * d[i], w[i]);
    vec z = w[i + pairs] + dual * d[i + pairs];
    w[i + pairs] = pick(lanes, pick(z > 0, z, 1e-3 * w[i + pairs]), w[i + pairs]);
    measure(products, w[i], w[i + pairs]);
  }
}

/* Take over a stage's new slacks and multipliers. Returns the sum of their products. */
INLINE vec adopt(vec *w, const vec *fresh, int size, int pairs, mask lanes) {
  vec sum = splat(0);
  blend(w + size, fresh + size, 2 * pairs, lanes);
  for (int i = size; i < size + pairs; i++) sum += fresh[i] * fresh[i + pairs];
  return sum;
}

/* Fit the slacks to the plan, and move them off the boundary as the settings say. */
APART void recentre(Block *b, mask lanes) {
  vec fresh[STAGE + 2 * LAST_PAIRS], sum = splat(0);
  for (int k = 0; k < HORIZON; k++) {
    b->settings[ON] = splat(k > 0);
    centre(b->w + k * STAGE, b->settings, P(k), fresh);
    sum += adopt(b->w + k * STAGE, fresh, NV, PAIRS, lanes);
  }
  centre_last(LAST(b->w), b->settings, P(HORIZON), fresh);
  sum += adopt(LAST(b->w), fresh, NX, LAST_PAIRS, lanes);
  b->gap = pick(lanes, sum, b->gap);
}

/* The first state's step when it is only pulled towards the start: (P + W) dx = -p - W (x - start),
 * by Gauss' elimination. `carry` has P's lower triangle and then p. Its least pivot is updated. */
APART void free_first_state(const Block *b, vec *carry, vec *dx) {
#define AT(i, j) carry[(i) * ((i) + 1) / 2 + (j)]
  const mask free = b->pull > 0;
  for (int i = 0; i < NX; i++) {
    dx[i] = -AT(NX, i) - b->pull * (b->w[i] - b->start[i]);
    AT(i, i) += b->pull;
  }
  for (int i = NX - 1; i >= 0; i--) {
    carry[CARRY - 1] = pick(free, smaller(AT(i, i), carry[CARRY - 1]), carry[CARRY - 1]);
    for (int j = 0; j < i; j++) {
      vec factor = AT(i, j) / AT(i, i);
      dx[j] -= factor * dx[i];
      for (int k = 0; k <= j; k++) AT(j, k) -= factor * AT(i, k);
    }
  }
  for (int i = 0; i < NX; i++) {
    for (int j = 0; j < i; j++) dx[i] -= AT(i, j) * dx[j];
    dx[i] = pick(free, dx[i] / AT(i, i), splat(0));
  }
}

/* The Newton step b->d from w. Returns the lanes whose reduced Hessian is positive definite. */
APART mask newton(Block *b, const vec *w, vec *measures) {
  vec carry[CARRY] = {[CARRY - 1] = splat(1)}, dx[NX] = {0}, so_far[MEASURES] = {0};
  vec settings[SETTINGS], *d = b->d;
  for (int i = 0; i < SETTINGS; i++) settings[i] = b->settings[i];
  backward_last(LAST(w), settings, P(HORIZON), carry);
  for (int k = HORIZON - 1; k >= 0; k--) {
    settings[ON] = splat(k > 0);
    backward(w + k * STAGE, w + (k + 1) * STAGE, carry, settings, P(k), carry,
             b->cache + k * CACHE);
  }
  if (any(b->pull > 0)) free_first_state(b, carry, dx);
  for (int k = 0; k < HORIZON; k++) {
    settings[ON] = splat(k > 0);
    forward(w + k * STAGE, b->cache + k * CACHE, dx, so_far, settings, P(k), d + k * STAGE, so_far,
            dx);
  }
  forward_last(LAST(w), dx, so_far, settings, P(HORIZON), LAST(d), so_far);
  for (int i = 0; i < MEASURES; i++) measures[i] = so_far[i];
  /* A NaN or an infinity anywhere reaches the first input or the last state. */
  vec probe = splat(0);
  for (int i = 0; i < NX; i++) probe += dx[i];
  for (int i = 0; i < NU; i++) probe += d[NX + i];
  return (carry[CARRY - 1] > 0) & (probe - probe == 0);
}

/* Start to iterate on the plans and multipliers in these lanes. */
APART void begin(Block *b, mask lanes, int mode) {
  static const double boost[] = {1, 1, 1, [CENTRAL] = 1e4, [SCREEN] = 1e4, [RELAXED] = 1e3};
  vec *settings = b->settings, delta = splat(mode == POLISH ? LEAST_DELTA : COLD_DELTA);
  /* A warm start leaves the boundary only as far as the state differs from the planned one. */
  if (mode == WARM) delta = smaller(larger(0.03 * b->mismatch, splat(LEAST_DELTA)), splat(0.01));
  const struct { vec *to, value; } first[] = {
      {settings + DELTA, delta},
      {settings + PRODUCT, delta * delta * boost[mode]},
      {settings + WEIGHT, splat(mode == RELAXED ? COST_WEIGHT : 1)},
      {settings + EXACT, splat(mode == WARM || mode == POLISH)},
      {settings + DAMPING, splat(mode == RELAXED ? PROXIMAL : 0)},
      {&b->pull, splat(mode == RELAXED ? DISTANCE_PRICE / COLD_DELTA : 0)},
      {&b->left, splat(mode == POLISH ? POLISHING : MAX_ITERATIONS)},
      {&b->length, splat(1)},
      {&b->price, splat(0)},
      {&b->wait, splat(0)},
      {&b->stuck, splat(0)}};
  for (int i = 0; i < sizeof first / sizeof *first; i++)
    blend(first[i].to, &first[i].value, 1, lanes);
  recentre(b, lanes);
  if (mode == POLISH) settings[DELTA] = pick(lanes, splat(JAMMED_DELTA), settings[DELTA]);
  b->busy |= lanes;
}

/* The barrier falls fast after full steps. While slacks are in use it stays high enough for their
 * price to be told from the gap, since a problem is the harder to solve the lower it is. */
INLINE vec next_mu(const Block *b, vec mean) {
  vec share = smaller(0.1 * v_sqrt(mean), splat(0.1));
  share = larger(0.5 * (1 - b->length) * (1 - b->length), share);
  return larger(larger(share * mean, 0.2 * (b->price - NEAR) / ALL_PAIRS), splat(LEAST_MU));
}

/* Without positive curvature, drop that of the constraints, and then add damping. */
INLINE void choose_hessian(Block *b, mask taken, vec step) {
  vec damping = b->settings[DAMPING];
  mask exact = b->settings[EXACT] == 1;
  vec raised = pick(exact, damping, larger(10 * damping, splat(1e-3)));
  vec eased = pick(damping > 1e-4, 0.2 * damping, splat(0));
  eased = pick(b->pull > 0, PROXIMAL * b->settings[MU], eased);
  b->settings[DAMPING] = pick(taken, eased, raised);
  b->wait = pick(taken, b->wait - 1, splat(2));
  b->settings[EXACT] = truth(taken & (b->wait <= 0) & (exact | (step < LONGEST_STEP)));
}

/* After a step in the modes SCREEN and RELAXED: the lanes that are seen to be infeasible. Those
 * whose first state has `arrived` at the start are done with phase one. */
APART mask screen(Block *b, mask taken, const vec *measures, mask *arrived) {
  vec away = splat(0), step = measures[STEP], damping = b->settings[DAMPING];
  for (int i = 0; i < NX; i++) away += (b->w[i] - b->start[i]) * (b->w[i] - b->start[i]);
  away = v_sqrt(away);
  const mask free = taken & (b->pull > 0), fair = taken & (b->length > FAIR_STEP);
  /* With this weight, the distance squared has the slope of the distance's price. */
  b->pull = pick(free, DISTANCE_PRICE / larger(away, splat(1e-9)), b->pull);
  *arrived = free & fair & (DISTANCE_PRICE * away < NEAR);

  /* In a convex problem the price can fall by at most the duality gap. The other terms allow for
   * an iterate that is still on the move, for curvature, and for the damping's drag. */
  const vec price = measures[SLACK_PRICE] + DISTANCE_PRICE * away;
  const vec doubt = 2 * b->gap + 3 * v_fabs(price - b->price) + 100 * step * step +
                    HORIZON * damping * step + NEAR;
  b->price = pick(taken, price, b->price);
  return fair & (free | (damping == 0)) & (price > doubt);
}

/* One iteration of the busy lanes. Returns those that converge in it. These are no longer busy,
 * nor are those that give up, or that are seen to be `infeasible`. */
APART mask iterate(const Batch *batch, int mode, mask *infeasible) {
  Block *b = batch->block;
  vec mean = b->gap / ALL_PAIRS, measures[MEASURES];
  count(batch->counts, b->busy);
  b->settings[MU] = next_mu(b, mean);
  const mask taken = b->busy & newton(b, b->w, measures), free = b->pull > 0;

  const vec share = larger(splat(0.99), 1 - larger(mean, splat(1e-9))), step = measures[STEP];
  vec primal = smaller(share / measures[PRIMAL_RATIO], splat(1));
  vec dual = smaller(share / measures[DUAL_RATIO], splat(1));
  /* A warm start hugs the boundary. If the active set changes it must back off first. */
  mask jammed = taken & (smaller(primal, dual) < JAMMED_STEP) & (b->settings[DELTA] < JAMMED_DELTA);
  primal = smaller(LONGEST_STEP / step, primal);
  Products products = {splat(0), splat(0)};
  for (int k = 0; k < HORIZON; k++)
    move(b->w + k * STAGE, b->d + k * STAGE, NV, PAIRS, taken, primal, dual, &products);
  move(LAST(b->w), LAST(b->d), NX, LAST_PAIRS, taken, primal, dual, &products);
  b->gap = products.sum;
  b->length = pick(taken, smaller(primal, dual), b->length);

  /* A full step on a quadratic program leaves no error. */
  mask newtons = ((b->settings[EXACT] == 1) & (step < FINAL_STEP)) | -batch->quadratic;
  mask converged = taken & ~free & newtons & (b->settings[DAMPING] == 0) & (b->length > 0.999) &
                   (products.error <= 1) & (b->gap - b->gap == 0);
  mask arrived = *infeasible = (mask){0};
  if (mode >= SCREEN) *infeasible = screen(b, taken & ~converged, measures, &arrived);
  if (any(jammed)) {
    b->settings[DELTA] = pick(jammed, splat(JAMMED_DELTA), b->settings[DELTA]);
    b->settings[PRODUCT] = splat(JAMMED_DELTA * JAMMED_DELTA);
    recentre(b, jammed);
  }
  choose_hessian(b, taken, step);
  /* Steps that stay short will not get there, and descent.c will. */
  b->stuck = pick(taken & (primal > JAMMED_STEP), 0.5 * b->stuck, b->stuck + 1);
  b->left -= 1;
  b->busy &= ~(converged | *infeasible) & (b->stuck < MOST_STUCK) & (b->left > 0);
  if (any(arrived &= b->busy)) {
    blend(b->w, b->start, NX, arrived);
    begin(b, arrived, COLD);
  }
  return converged;
}
