/* What newton.c, driver.c and descent.c share.
 *
 * Each lane of a block is one optimal control problem. No lane depends on another, so a result
 * does not depend on the batch. Every loop is bounded, so the solver cannot hang. */

#define NV (NX + NU)

/* A block's iterate has, for each stage, x, u, the slacks and their multipliers. */
#define PAIRS (HARD + 2 * SOFT)
#define LAST_PAIRS (2 * LAST_SOFT)
#define STAGE (NV + 2 * PAIRS)
#define ITERATE (HORIZON * STAGE + NX + 2 * LAST_PAIRS)
#define ALL_PAIRS (HORIZON * PAIRS + LAST_PAIRS + 1e-9)
#define LAST(w) ((w) + HORIZON * STAGE)
/* The parameters of stage k: along their preview, and then held. */
#define P(k) (b->p + ((k) < DEPTH ? (k) : DEPTH - 1) * NP)

enum { MU, ON, EXACT, DAMPING, DELTA, PRODUCT, WEIGHT, SETTINGS }; /* those of solver_stages.py */
enum { PRIMAL_RATIO, DUAL_RATIO, STEP, SLACK_PRICE, MEASURES };   /* of the forward sweep */
enum { PENDING, SOLVED, INFEASIBLE, UNWANTED };                   /* a row's status */
enum { WARM, COLD, POLISH, CENTRAL, SCREEN, RELAXED };            /* the modes of solver_lanes.py */

/* What a row keeps from one solve to the next. It is all zeros but for the plan at a cold start. */
typedef struct {
  double plan[HORIZON + 1][NV];
  double multipliers[HORIZON][HARD + SOFT], last_multipliers[LAST_SOFT];
  double parameters[DEPTH * PARAMETERS], gain[NX][NU]; /* of that solve */
  double age;    /* the steps since then */
  double shift;  /* the stage of the plan from which the next solve starts */
  double fixed;  /* the stages at the end of the plan that are better not shifted */
  double trust;  /* the plan may be followed up to this age, */
  double radius; /* and the gain applied up to this distance */
  double effort; /* the iterations that the last warm solve took */
} Memory;

typedef struct {
  vec w[ITERATE], d[ITERATE], saved[ITERATE], cache[HORIZON * CACHE], p[DEPTH * NP];
  vec settings[SETTINGS], start[NX];
  vec mismatch; /* between the start and the plan that a warm start has */
  vec pull;     /* the weight of the distance from the start squared, or 0 outside phase one */
  vec gap;      /* the sum of the products s z */
  vec price;    /* of the slacks and of the distance from the start, while screening */
  vec length;   /* of the last step, as a share of Newton's */
  vec wait;     /* iterations until the exact Hessian is tried again */
  vec stuck;    /* about the number of short steps in a row */
  vec left;     /* iterations */
  mask known;   /* the stages of a shifted plan that need no filling in */
  mask busy, row;
} Block;

typedef struct {
  int64_t rows, mode, quadratic; /* whether the problem is a convex QP */
  const double *x, *parameters;
  Memory *memory;
  uint8_t *status;
  double *u;
  Block *block;
  int64_t *counts; /* of the iterations that lanes needed, and of those that they took part in */
} Batch;

#define APART static __attribute__((noinline))

INLINE void blend(vec *to, const vec *from, int size, mask lanes) {
  for (int i = 0; i < size; i++) to[i] = pick(lanes, from[i], to[i]);
}

INLINE void count(int64_t *counts, mask active) {
  EACH_LANE counts[0] -= active[l];
  counts[1] += LANES;
}

/* The parts that descent.c calls. That is compiled only when it is needed. */
typedef struct {
  mask (*fill)(const Batch *batch, int64_t *next, int reusing);
  void (*begin)(Block *b, mask lanes, int mode);
  mask (*newton)(Block *b, const vec *w, vec *measures);
  mask (*iterate)(const Batch *batch, int mode, mask *infeasible);
  void (*store)(const Batch *batch, int l, int status);
} Newton;
