/* A descent method, for what the full Newton steps of newton.c give up: stiff plants, kinks and
 * flat costs. Every step lowers the barrier function, so it cannot cycle. solver_descent.py
 * generates the functions of one stage. */

#define MAX_DESCENTS 400
#define HALVINGS 12
#define SPREAD 30.0    /* the factor by which a multiplier may differ from mu / s */
#define FINAL_MU 1e-10 /* as a share of the merit */
#define COLD_MU 1e-2
#define WARM_MU 1e-5
#define MU_SHARE 0.01  /* of the slacks' price for each pair, as the first mu */
#define CENTRED 10     /* a decrement below so many mu, and mu falls */
#define IDLE_STEPS 3   /* it also falls after more steps than this, */
#define IDLE_FALL 1e-5 /* if each gained less than this share of the merit */

enum { MERIT, EXCESS }; /* the sums that `weigh` keeps */

/* Fit the slacks to the plan and to mu, and bring the multipliers within `spread` of theirs. */
static void reweigh(Block *b, vec *w, mask lanes, double spread, vec *sums) {
  vec trial[3] = {splat(0), splat(0), splat(spread)}, fresh[STAGE + 2 * LAST_PAIRS], new[2] = {0};
  for (int k = 0; k < HORIZON; k++) {
    b->settings[ON] = splat(k > 0);
    weigh(w + k * STAGE, w + k * STAGE, new, trial, b->settings, P(k), fresh, new);
    blend(w + k * STAGE, fresh, STAGE, lanes);
  }
  weigh_last(LAST(w), LAST(w), new, trial, b->settings, P(HORIZON), fresh, new);
  blend(LAST(w), fresh, NX + 2 * LAST_PAIRS, lanes);
  blend(sums, new, 2, lanes);
}

/* Roll a step out through the plant, and take it where the merit falls. Returns those lanes. */
static mask try_step(Block *b, const vec *from, mask lanes, vec length, vec *sums) {
  vec trial[3] = {length, splat(1), splat(SPREAD)}, x[NX], v[NV], new[2] = {0};
  for (int i = 0; i < NX; i++) x[i] = from[i];
  for (int k = 0; k < HORIZON; k++) {
    b->settings[ON] = splat(k > 0);
    advance(from + k * STAGE, b->cache + k * CACHE, x, &length, P(k), v, x);
    weigh(from + k * STAGE, v, new, trial, b->settings, P(k), b->d + k * STAGE, new);
  }
  weigh_last(LAST(from), x, new, trial, b->settings, P(HORIZON), LAST(b->d), new);
  lanes &= (new[MERIT] - new[MERIT] == 0) &
           (new[MERIT] <= sums[MERIT] + 1e-14 * v_fabs(sums[MERIT]));
  if (any(lanes)) blend(b->w, b->d, ITERATE, lanes);
  blend(sums, new, 2, lanes);
  return lanes;
}

/* Halve each lane's step until it lowers the merit. Returns the lengths taken, or 0. */
static vec search(Block *b, mask lanes, vec length, vec *sums) {
  vec taken = splat(0);
  for (int halving = 0; halving < HALVINGS && any(lanes); halving++, length *= 0.5) {
    mask good = try_step(b, b->w, lanes, length, sums);
    taken = pick(good, length, taken);
    lanes &= ~good;
  }
  return taken;
}

/* Keep each input a share of its range away from the bounds, and fit the slacks. */
static void move_inside(Block *b, vec *w, mask lanes, vec share) {
  vec sums[2] = {0};
  for (int k = 0; k < HORIZON; k++)
    enter(w + k * STAGE, w + k * STAGE + NX, &share, P(k), w + k * STAGE + NX);
  reweigh(b, w, lanes, 1, sums);
}

/* Turn a guess, which need not obey the plant, into the best of a few runs that do: its inputs
 * alone, and steps of several lengths with feedback. Returns the lanes that have a finite one. */
static mask first_run(const Newton *method, Block *b, mask lanes, vec *sums) {
  vec *guess = b->saved, measures[MEASURES];
  for (int i = 0; i < ITERATE; i++) guess[i] = b->w[i];
  for (int i = 0; i < HORIZON * CACHE; i++) b->cache[i] = splat(0);
  sums[MERIT] = splat(INFINITY);
  /* Without feedback, an unstable plant bears only the slightest change of its inputs. */
  move_inside(b, guess, lanes, splat(1e-6));
  mask found = try_step(b, guess, lanes, splat(0), sums);
  move_inside(b, guess, lanes, 0.1 * v_sqrt(b->settings[MU]));
  method->newton(b, guess, measures);
  for (double length = 1; length > 0.01; length /= 4)
    found |= try_step(b, guess, lanes, splat(length), sums);

  /* The barrier must stand up to the price of the slacks, or steps jam at the bounds. */
  b->settings[MU] = larger(MU_SHARE * sums[EXCESS] / ALL_PAIRS, b->settings[MU]);
  reweigh(b, b->w, found, 1, sums);
  return found;
}

/* Follow the barrier's minimum from `mu` down. Returns the lanes that got to the end. */
static mask descend(const Newton *method, const Batch *batch, mask active, double mu) {
  Block *b = batch->block;
  vec *settings = b->settings, sums[2] = {0}, measures[MEASURES], length = splat(1), idle = {0};
  mask converged = {0};
  settings[MU] = splat(mu), settings[EXACT] = settings[DAMPING] = splat(0);
  active = first_run(method, b, active, sums);
  for (int iteration = 0; iteration < MAX_DESCENTS && any(active); iteration++) {
    count(batch->counts, active);
    mask take = active & method->newton(b, b->w, measures);
    vec before = sums[MERIT], taken = search(b, take, length, sums);
    mask moved = (taken > 0);
    length = pick(take, pick(moved, smaller(8 * taken, splat(1)), splat(1)), length);

    /* The fall in merit over the step's length estimates Newton's decrement. At a kink that stays
     * large while the steps gain next to nothing, and that is a minimum too. */
    vec size = 1 + v_fabs(sums[MERIT]), fall = before - sums[MERIT], mu = settings[MU];
    idle = pick(take, pick((fall < larger(mu, IDLE_FALL * size)), idle + 1, splat(0)), idle);
    mask smooth = (settings[DAMPING] == 0) & (fall < CENTRED * mu * taken);
    mask centred = take & (smooth | (idle > IDLE_STEPS));
    mask done = centred & (mu <= FINAL_MU * size);
    converged |= done;
    active &= ~done;
    if (any(centred &= active)) {
      vec factor = pick(mu < 1e-5 * size, splat(0.03), splat(0.2));
      settings[MU] = pick(centred, factor * mu, mu);
      idle = pick(centred, splat(0), idle);
      reweigh(b, b->w, centred, 1e3, sums);
    }

    /* Without positive curvature, or without a step, add damping. */
    vec least = 1e-2 * settings[MU], damping = settings[DAMPING];
    vec eased = pick(damping > least, 0.25 * damping, splat(0));
    vec raised = larger(8 * damping, larger(least, splat(1e-8)));
    settings[DAMPING] = pick(moved, pick(taken > 0.1, eased, damping), raised);
    settings[EXACT] = splat(1);
    active &= (settings[DAMPING] < 1e12 * size);
  }
  return converged;
}

/* As `solve`. In the mode WARM the plans are thought to be close to a minimum. */
void solve_by_descent(const Newton *method, const Batch *batch) {
  Block *b = batch->block;
  for (int64_t next = 0; next < batch->rows;) {
    mask active = method->fill(batch, &next, 0), polished = {0}, infeasible;
    if (!any(active)) return;
    /* This leaves nothing of the rows that the lanes had before. */
    method->begin(b, active, COLD);
    b->busy = polished;
    mask converged = descend(method, batch, active, batch->mode == WARM ? WARM_MU : COLD_MU);

    /* Newton's method adds the last digits, where the minimum is smooth enough for it. */
    for (int i = 0; i < ITERATE; i++) b->saved[i] = b->w[i];
    for (method->begin(b, converged, POLISH); any(b->busy);)
      polished |= method->iterate(batch, POLISH, &infeasible);
    blend(b->w, b->saved, ITERATE, ~polished);
    for (int l = 0; l < LANES; l++) {
      if (!converged[l]) continue;
      method->store(batch, l, SOLVED);
      batch->memory[b->row[l]].trust = batch->memory[b->row[l]].radius = 0;
    }
  }
}
