/* The careful method, for what the quick one of driver.c gives up: starts that need slack, stiff
 * plants, kinks and flat costs. Every step lowers the barrier function, so it cannot cycle.
 * descent.py generates the functions of one stage. */

#define MAX_DESCENTS 400
#define POLISHING 8
#define HALVINGS 12
#define SPREAD 30.0    /* the factor by which a multiplier may differ from mu / s */
#define FINAL_MU 1e-10 /* as a share of the merit */
#define COLD_MU 1e-2
#define WARM_MU 1e-5
#define MU_SHARE 0.01  /* of the slacks' price for each pair, as the first mu */
#define CHEAP 1e-5     /* of the slacks' price, in the search for a first plan */
#define CENTRED 10     /* a decrement below so many mu, and mu falls */
#define IDLE_STEPS 3   /* it also falls after more steps than this, */
#define IDLE_FALL 1e-5 /* if each gained less than this share of the merit */

enum { MERIT, EXCESS }; /* the sums that `weigh` keeps */

/* Fit the slacks to the plan and to mu, and bring the multipliers within `spread` of theirs. */
static void reweigh(vec *w, const vec *p, vec *settings, mask lanes, double spread, vec *sums) {
  vec trial[3] = {splat(0), splat(0), splat(spread)}, fresh[STAGE + 2 * LAST_PAIRS], new[2] = {0};
  for (int k = 0; k < HORIZON; k++) {
    settings[ON] = splat(k > 0);
    weigh(w + k * STAGE, w + k * STAGE, new, trial, settings, P(k), fresh, new);
    blend(w + k * STAGE, fresh, STAGE, lanes);
  }
  weigh_last(LAST(w), LAST(w), new, trial, settings, P(HORIZON), fresh, new);
  blend(LAST(w), fresh, NX + 2 * LAST_PAIRS, lanes);
  blend(sums, new, 2, lanes);
}

/* Roll a step out through the plant, and take it where the merit falls. Returns those lanes. */
static __attribute__((noinline)) mask try_step(const vec *from, vec *to, const vec *p,
                                               vec *settings, mask lanes, vec length, vec *work,
                                               vec *sums) {
  vec trial[3] = {length, splat(1), splat(SPREAD)}, x[NX], v[NV], new[2] = {0};
  for (int i = 0; i < NX; i++) x[i] = from[i];
  for (int k = 0; k < HORIZON; k++) {
    settings[ON] = splat(k > 0);
    advance(from + k * STAGE, work + ITERATE + k * CACHE, x, &length, P(k), v, x);
    weigh(from + k * STAGE, v, new, trial, settings, P(k), work + k * STAGE, new);
  }
  weigh_last(LAST(from), x, new, trial, settings, P(HORIZON), LAST(work), new);
  lanes &= (mask)(new[MERIT] - new[MERIT] == 0) &
           (mask)(new[MERIT] <= sums[MERIT] + 1e-14 * v_fabs(sums[MERIT]));
  if (any(lanes)) blend(to, work, ITERATE, lanes);
  blend(sums, new, 2, lanes);
  return lanes;
}

/* Halve each lane's step until it lowers the merit. Returns the lengths taken, or 0. */
static vec search(vec *w, const vec *p, vec *settings, mask lanes, vec length, vec *work,
                  vec *sums) {
  vec taken = splat(0);
  for (int halving = 0; halving < HALVINGS && any(lanes); halving++, length *= 0.5) {
    mask good = try_step(w, w, p, settings, lanes, length, work, sums);
    taken = pick(good, length, taken);
    lanes &= ~good;
  }
  return taken;
}

/* Keep each input a share of its range away from the bounds, and fit the slacks. */
static void move_inside(vec *w, const vec *p, vec *settings, mask lanes, vec share) {
  vec sums[2] = {0};
  for (int k = 0; k < HORIZON; k++)
    enter(w + k * STAGE, w + k * STAGE + NX, &share, w + k * STAGE + NX);
  reweigh(w, p, settings, lanes, 1, sums);
}

/* Turn a guess, which need not obey the plant, into the best of a few runs that do: its inputs
 * alone, and steps of several lengths with feedback. Returns the lanes that have a finite one. */
static mask begin(const Quick *quick, vec *w, const vec *p, vec *settings, mask lanes, vec *work,
                  vec *sums) {
  vec *guess = SAVED(work), worst[3];
  for (int i = 0; i < ITERATE; i++) guess[i] = w[i];
  for (int i = 0; i < HORIZON * CACHE; i++) work[ITERATE + i] = splat(0);
  sums[MERIT] = splat(INFINITY);
  /* Without feedback, an unstable plant bears only the slightest change of its inputs. */
  move_inside(guess, p, settings, lanes, splat(1e-6));
  mask found = try_step(guess, w, p, settings, lanes, splat(0), work, sums);
  move_inside(guess, p, settings, lanes, 0.1 * v_sqrt(settings[MU]));
  quick->newton(guess, p, settings, work + ITERATE, work, worst);
  for (double length = 1; length > 0.01; length /= 4)
    found |= try_step(guess, w, p, settings, lanes, splat(length), work, sums);

  /* The barrier must stand up to the price of the slacks, or steps jam at the bounds. */
  settings[MU] = larger(MU_SHARE * sums[EXCESS] / ALL_PAIRS, settings[MU]);
  reweigh(w, p, settings, found, 1, sums);
  return found;
}

/* Follow the barrier's minimum from `mu` down. Returns the lanes that got to the end. */
static mask descend(const Quick *quick, vec *w, const vec *p, mask active, vec mu, vec *work,
                    int64_t *counts) {
  vec settings[SETTINGS] = {[MU] = mu}, sums[2] = {0}, worst[3], length = splat(1), idle = splat(0);
  mask converged = {0};
  active = begin(quick, w, p, settings, active, work, sums);
  for (int iteration = 0; iteration < MAX_DESCENTS && any(active); iteration++) {
    count(counts, active);
    mask take = active & quick->newton(w, p, settings, work + ITERATE, work, worst);
    vec before = sums[MERIT], taken = search(w, p, settings, take, length, work, sums);
    mask moved = (mask)(taken > 0);
    length = pick(take, pick(moved, smaller(8 * taken, splat(1)), splat(1)), length);

    /* The fall in merit over the step's length estimates Newton's decrement. At a kink that stays
     * large while the steps gain next to nothing, and that is a minimum too. */
    vec size = 1 + v_fabs(sums[MERIT]), fall = before - sums[MERIT], mu = settings[MU];
    idle = pick(take, pick((mask)(fall < larger(mu, IDLE_FALL * size)), idle + 1, splat(0)), idle);
    mask smooth = (mask)(settings[DAMPING] == 0) & (mask)(fall < CENTRED * mu * taken);
    mask centred = take & (smooth | (mask)(idle > IDLE_STEPS));
    mask done = centred & (mask)(mu <= FINAL_MU * size);
    converged |= done;
    active &= ~done;
    if (any(centred &= active)) {
      vec factor = pick((mask)(mu < 1e-5 * size), splat(0.03), splat(0.2));
      settings[MU] = pick(centred, factor * mu, mu);
      idle = pick(centred, splat(0), idle);
      reweigh(w, p, settings, centred, 1e3, sums);
    }

    /* Without positive curvature, or without a step, add damping. */
    vec least = 1e-2 * settings[MU], damping = settings[DAMPING];
    vec eased = pick((mask)(damping > least), 0.25 * damping, splat(0));
    vec raised = larger(8 * damping, larger(least, splat(1e-8)));
    settings[DAMPING] = pick(moved, pick((mask)(taken > 0.1), eased, damping), raised);
    settings[EXACT] = splat(1);
    active &= (mask)(settings[DAMPING] < 1e12 * size);
  }
  return converged;
}

/* As `solve`, from the plans in memory. With `near` they are thought to be close to a minimum. */
void solve_carefully(const Quick *quick, int64_t rows, int64_t near, const uint8_t *wanted,
                     const double *x, const double *params, vec *memory, vec *work, double *u,
                     int64_t *counts) {
  for (int64_t first = 0; first < rows; first += LANES, memory += ITERATE) {
    vec *w = memory, *saved = SAVED(work), p[DEPTH * NP + 1], notes[NOTES];
    mask active = load(first, rows, wanted, x, params, w, p);
    if (!near) {
      /* Cheap slacks do not jam the quick method, and its plan keeps to the guess's valley. */
      copy_plan(saved, w, active);
      vec delta = splat(COLD_DELTA), sum = quick->recentre(w, p, active, delta, CHEAP, 0);
      first_notes(notes, sum, delta, 0, MAX_ITERATIONS);
      mask busy = active, eased = quick->iterate(w, p, &busy, notes, 0, work, counts);
      copy_plan(w, saved, active & ~eased);
    }
    mask converged = descend(quick, w, p, active, splat(near ? WARM_MU : COLD_MU), work, counts);

    /* Newton's method adds the last digits, where the minimum is smooth enough for it. */
    for (int i = 0; i < ITERATE; i++) saved[i] = w[i];
    vec delta = splat(LEAST_DELTA), sum = quick->recentre(w, p, converged, delta, 1, 0);
    first_notes(notes, sum, splat(JAMMED_DELTA), 1, POLISHING);
    mask busy = converged, polished = quick->iterate(w, p, &busy, notes, 0, work, counts);
    blend(w, saved, ITERATE, ~polished);
    store(first, rows, w, converged, u);
  }
}
