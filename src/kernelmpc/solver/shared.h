/* What the quick method of driver.c and the careful one of descent.c share.
 *
 * Each lane is one optimal control problem. A lane that has converged is frozen, so its result
 * does not depend on its neighbours. Every loop is bounded, so the solver cannot hang. */

#define NV (NX + NU)
#define STAGE (NV + 2 * PAIRS)
#define ITERATE (HORIZON * STAGE + NX + 2 * LAST_PAIRS)
#define LAST(w) ((w) + HORIZON * STAGE)
#define ALL_PAIRS (HORIZON * PAIRS + LAST_PAIRS + 1e-9)
/* The work memory holds a step, the sweep's cache, a copy of the iterate, and the pool's. */
#define SAVED(work) ((work) + ITERATE + HORIZON * CACHE)
/* The parameters of stage k: along their preview, and then held. */
#define P(k) (p + ((k) < DEPTH ? (k) : DEPTH - 1) * NP)

enum { MU, ON, EXACT, DAMPING, DELTA, PRICE, SETTINGS }; /* those of stages.py */
enum { PRIMAL_RATIO, DUAL_RATIO, STEP }; /* the maxima that the forward sweep keeps */

/* These affect only the number of iterations, and were chosen to lower it over the examples. */
#define MAX_ITERATIONS 40
#define COLD_DELTA 0.3    /* how far from the boundary a cold start begins */
#define LEAST_DELTA 1e-9  /* the same for a warm start at the predicted state */
#define JAMMED_DELTA 1e-3 /* and after a step that was very short */

INLINE vec larger(vec a, vec b) { return pick((mask)(a > b), a, b); }
INLINE vec smaller(vec a, vec b) { return pick((mask)(a < b), a, b); }

INLINE void blend(vec *to, const vec *from, int size, mask lanes) {
  for (int i = 0; i < size; i++) to[i] = pick(lanes, from[i], to[i]);
}

INLINE void count(int64_t *counts, mask active) {
  EACH_LANE counts[0] -= active[l];
  counts[1] += LANES;
}

/* All that a lane carries from one iteration to the next, besides its iterate. */
enum { SUM, OFFSET, HESSIAN, DAMPED, WAIT, STUCK, LEFT, NOTES };

INLINE void first_notes(vec *notes, vec sum, vec delta, int exact, int iterations) {
  vec first[NOTES] = {
      [SUM] = sum, [OFFSET] = delta, [HESSIAN] = splat(exact), [LEFT] = splat(iterations)};
  for (int i = 0; i < NOTES; i++) notes[i] = first[i];
}

/* A block's states and parameters, and its lanes that are wanted. */
INLINE mask load(int64_t first, int64_t rows, const uint8_t *wanted, const double *x,
                 const double *params, vec *state, vec *p) {
  mask active = {0};
  EACH_LANE {
    int64_t row = first + l < rows ? first + l : rows - 1;
    active[l] = -(int64_t)(first + l < rows && wanted[row]);
    for (int i = 0; i < NX; i++) state[i][l] = x[row * NX + i];
    for (int i = 0; i < DEPTH * NP; i++) p[i][l] = params[row * DEPTH * NP + i];
  }
  return active;
}

INLINE void store(int64_t first, int64_t rows, const vec *w, mask converged, double *u) {
  EACH_LANE if (first + l < rows)
    for (int i = 0; i < NU; i++) u[(first + l) * NU + i] = converged[l] ? w[NX + i][l] : NAN;
}

/* Copy the states and inputs of some lanes. */
INLINE void copy_plan(vec *to, const vec *from, mask lanes) {
  for (int k = 0; k < HORIZON; k++) blend(to + k * STAGE, from + k * STAGE, NV, lanes);
  blend(LAST(to), LAST(from), NX, lanes);
}

/* The parts of the quick method that the careful one calls. That is compiled only when needed. */
typedef struct {
  vec (*recentre)(vec *w, const vec *p, mask lanes, vec delta, double price, int ahead);
  mask (*newton)(const vec *w, const vec *p, vec *settings, vec *cache, vec *d, vec *worst);
  mask (*iterate)(vec *w, const vec *p, mask *busy, vec *notes, int few, vec *work,
                  int64_t *counts);
} Quick;
